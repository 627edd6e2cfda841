"""The errors that the package raises on purpose."""


class InputError(ValueError):
    """Base of every error that the user can mend. The message names the place and the remedy."""


class RunError(RuntimeError):
    """A run or a solver failed although its input was accepted."""
