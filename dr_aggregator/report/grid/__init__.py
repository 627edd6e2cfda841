"""The figures of the grid: its drawing, and its voltages, loadings and prices."""
