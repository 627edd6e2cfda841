"""The two ways to run a prepared scenario, on mosaik and step by step, and what they share."""
