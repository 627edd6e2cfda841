"""The files of a run: writing them step by step, reading them, and their summary."""
