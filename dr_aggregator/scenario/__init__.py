"""From a scenario file to a wired mosaik world and its result files."""
