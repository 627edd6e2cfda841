"""Calls to a party between two periods, across a socket. They serve controllers, checkpoints and details.

They are no part of mosaik's protocol. A simulator that takes them says so under `META_KEY` in its meta.
"""

import base64
import binascii
from typing import Any

import numpy as np

from dr_aggregator.errors import RunError
from dr_aggregator.plain import with_arrays, without_arrays

META_KEY, VERSION = "between_periods", 1
_TYPES = "bool", "int8", "int32", "int64", "uint8", "float64"


def encoded(data: Any) -> Any:
    def pack(array: np.ndarray) -> list[Any]:
        little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        return [array.dtype.name, list(array.shape), base64.b64encode(little.tobytes()).decode("ascii")]

    return without_arrays(data, pack)


def decoded(data: Any) -> Any:
    def unpack(packed: Any) -> np.ndarray:
        try:
            kind, shape, text = packed
            dtype = np.dtype(_TYPES[_TYPES.index(kind)]).newbyteorder("<")
            return np.frombuffer(base64.b64decode(text, validate=True), dtype).reshape(shape).astype(kind)
        except (ValueError, TypeError, binascii.Error):
            raise RunError(f"{packed!r:.60} is no array of the form [type, shape, base64]") from None

    return with_arrays(data, unpack)
