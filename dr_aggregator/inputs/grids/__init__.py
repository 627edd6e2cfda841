"""Names and files as pandapower nets."""
