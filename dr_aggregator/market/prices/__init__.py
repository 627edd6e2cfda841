"""The operator's search for the prices of an equilibrium."""
