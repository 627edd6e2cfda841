"""Sharing a total among the loads of a set."""
