"""Reserves: what loads can shed or absorb against their plan, and the room that they keep for it."""
