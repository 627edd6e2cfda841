"""The rows that make the OPF hold in AC."""
