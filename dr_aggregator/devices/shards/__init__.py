"""Fleets that live in shards on Dask workers. State and sets stay there; only sums over loads travel."""
