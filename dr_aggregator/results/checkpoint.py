"""checkpoint.npz: the state of a run between two steps. It holds arrays and JSON, and no pickle."""

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.plain import with_arrays, without_arrays

FORMAT_VERSION = 1
FILE = "checkpoint.npz"


class Checkpoint(NamedTuple):
    fingerprint: dict[str, str]  # of each part of the scenario that decides the results
    step: int  # how many are done
    table_bytes: dict[str, int]  # the size of each table after them
    state: dict[str, Any] | None  # None before the first step


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Replace the file in one move, so that a kill leaves either the last checkpoint or this one."""
    # One long array for each type: a member of the archive costs more than a small array's bytes.
    parts: dict[str, list[np.ndarray]] = {}
    sizes: dict[str, int] = {}

    def place(array: np.ndarray) -> list[Any]:
        kind, first = array.dtype.name, sizes.get(array.dtype.name, 0)
        parts.setdefault(kind, []).append(array.ravel())
        sizes[kind] = first + array.size
        return [kind, first, list(array.shape)]

    header = {"format_version": FORMAT_VERSION} | without_arrays(checkpoint._asdict(), place)
    members: dict[str, Any] = {kind: np.concatenate(arrays) for kind, arrays in parts.items()}
    draft = folder / f".{FILE}.draft"
    try:
        with draft.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **members)
        draft.replace(folder / FILE)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise RunError(f"cannot write {folder / FILE}: {error.strerror}") from None


def read_checkpoint(folder: Path) -> Checkpoint | None:
    if not (path := folder / FILE).is_file():
        return None
    try:
        with np.load(path, allow_pickle=False) as archive:
            members = dict(archive)
        header = json.loads(members["header"].tobytes())
        if (version := header.pop("format_version")) != FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version is {version!r}; this release reads {FORMAT_VERSION}, so upgrade it"
            )

        def array_for(place: list[Any]) -> np.ndarray:
            kind, first, shape = place
            return members[kind][first : first + int(np.prod(shape))].reshape(shape).copy()

        return Checkpoint(**with_arrays(header, array_for))
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or no checkpoint; start the run anew") from None


def remove_checkpoint(folder: Path) -> None:
    for name in (FILE, f".{FILE}.draft"):
        (folder / name).unlink(missing_ok=True)
