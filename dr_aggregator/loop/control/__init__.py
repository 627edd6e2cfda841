"""Control from outside the modes: what a controller sees, and what it may command."""
