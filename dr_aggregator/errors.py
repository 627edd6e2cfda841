"""The errors that the package raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Base of every error that the user can mend. The message names the place and the remedy."""


class RunError(RuntimeError):
    """A run or a solver failed although its input was accepted."""


@contextmanager
def as_run_error() -> Iterator[None]:
    """Let no other exception than these two out of a run."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(f"the run failed with {type(error).__name__}: {error}") from error
