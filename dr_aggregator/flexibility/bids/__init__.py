"""Polytopes that contain a sum of sets."""
