"""The closed loop: its parties, their messages and forecasts, and the modes. It knows nothing of mosaik."""
