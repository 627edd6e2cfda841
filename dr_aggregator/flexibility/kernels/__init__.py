"""Compiled loops over storage-like loads. `chain` defines the notation."""
