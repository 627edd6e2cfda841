"""The mosaik adapters and their messages."""
