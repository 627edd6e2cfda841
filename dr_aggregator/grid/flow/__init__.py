"""The AC power flow of all periods of a horizon at once, and its sensitivities."""
