"""Compiled physics of devices."""
