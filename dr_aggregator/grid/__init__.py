"""A pandapower net as a multi-period DC OPF, and the AC check of what was realised."""
