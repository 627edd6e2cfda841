"""Users' own functions: finding one by its name, and saying in one line why it failed."""

import importlib
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any

from dr_aggregator.errors import InputError

_PACKAGE, _IMPORTLIB = Path(__file__).parent, Path(importlib.__file__).parent


def find_function(name: str, folder: Path | None = None) -> Callable[..., Any]:
    """Return the function that "module:function" names. A module in `folder` goes before installed ones.

    The module may have its folder in front of it, which is how a child process is told where to look.
    """
    path, _, function = name.rpartition(":")
    module = Path(path).name
    if not (module and function) or module.endswith(".py"):
        raise InputError(
            f'{name!r} is not written "module:function"; for mine.py, write "mine:{function or "control"}"'
        )
    folder = folder if module == path else Path(folder or "", path).parent
    try:
        with _looking_in(folder, module.partition(".")[0]):
            found = getattr(import_module(module), function, None)
    except (Exception, SystemExit) as error:  # importing runs the user's code
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            place = "beside the scenario file" if folder else "in a folder on PYTHONPATH"
            raise InputError(f"{name!r}: {error}; put {module}.py {place}, or install it") from None
        raise InputError(f"{name!r}: importing {module} raised {describe_failure(error)}") from None
    if not callable(found):
        raise InputError(f"{name!r}: module {module} has no function {function}; check the name")
    return found


@contextmanager
def _looking_in(folder: Path | None, top: str) -> Iterator[None]:
    """Import afresh from the folder, and then forget it: another scenario may have a module of that name."""
    if folder is None or not holds_module(folder, top):
        yield
        return
    hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == top}
    known, path, cached = set(sys.modules), str(folder.resolve()), sys.dont_write_bytecode
    sys.path.insert(0, path)
    sys.dont_write_bytecode = True  # Python would miss an edit made within the same second
    invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = cached
        sys.path.remove(path)
        for name in set(sys.modules) - known:
            if holds_module(folder, name):
                del sys.modules[name]
        sys.modules.update(hidden)


def holds_module(folder: Path, module: str) -> bool:
    module = module.partition(":")[0].partition(".")[0]
    return (folder / f"{module}.py").is_file() or (folder / module / "__init__.py").is_file()


def describe_failure(error: BaseException) -> str:
    """Return the error's type and text, and the innermost line of the user's own file that it passed."""
    # The code of a function that was sent to a Dask worker has no file's name, but its globals have.
    walk = traceback.walk_tb(error.__traceback__)
    lines = [
        (Path(frame.f_globals.get("__file__") or frame.f_code.co_filename), line) for frame, line in walk
    ]
    outside = [(path, line) for path, line in lines if not {_PACKAGE, _IMPORTLIB} & set(path.parents)]
    own = [(path, line) for path, line in outside if path.parent == outside[0][0].parent]
    place = f" ({own[-1][0].name}, line {own[-1][1]})" if own else ""
    is_neighbour = (
        own and isinstance(error, ModuleNotFoundError) and holds_module(own[0][0].parent, str(error.name))
    )
    hint = "; import it at the top of the module" if is_neighbour else ""
    return " ".join(f"{type(error).__name__}: {error}{place}{hint}".split())
