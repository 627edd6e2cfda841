"""Plain data, which can be stored or sent without a pickle.

It is made of None, booleans, numbers, text, NumPy arrays of numbers, lists, and dicts with text as keys.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dr_aggregator.errors import InputError

_ARRAY = "__array__"


def without_arrays(data: Any, stand_in: Callable[[np.ndarray], Any]) -> Any:
    """Return the data as JSON can hold it, with `stand_in(array)` in the place of each array."""
    if isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
        return {_ARRAY: stand_in(data)}
    if isinstance(data, np.generic) and data.dtype.kind in "biufU":
        return data.item()
    if isinstance(data, dict) and all(isinstance(key, str) for key in data):
        return {key: without_arrays(value, stand_in) for key, value in data.items()}
    if isinstance(data, list):
        return [without_arrays(value, stand_in) for value in data]
    if data is None or isinstance(data, bool | int | float | str):
        return data
    raise InputError(
        f"{data!r:.60} is not plain data; use numbers, text, NumPy arrays, lists, and dicts with text as keys"
    )


def with_arrays(data: Any, array_for: Callable[[Any], np.ndarray]) -> Any:
    """Undo `without_arrays`."""
    if isinstance(data, dict):
        if list(data) == [_ARRAY]:
            return array_for(data[_ARRAY])
        return {key: with_arrays(value, array_for) for key, value in data.items()}
    return [with_arrays(value, array_for) for value in data] if isinstance(data, list) else data
