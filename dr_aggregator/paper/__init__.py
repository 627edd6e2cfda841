"""The figures and claims of Barot and Taylor's paper, computed again."""
