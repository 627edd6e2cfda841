"""Bids, dispatch and both sides of the negotiation and of the equilibrium."""
