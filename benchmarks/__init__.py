"""Speed and memory beside baselines. Every result is checked as well as timed."""
