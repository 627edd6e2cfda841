"""Bids, dispatch and both sides of the negotiation."""
