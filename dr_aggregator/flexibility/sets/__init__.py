"""The forms that a set of loads can take, and the questions that each of them answers."""
