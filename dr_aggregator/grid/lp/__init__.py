"""The DC OPF as a linear program."""
