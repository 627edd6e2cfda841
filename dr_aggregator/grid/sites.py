"""The operator's names for the places at which aggregators draw power."""

from collections.abc import Hashable
from typing import Any, NamedTuple


class Site(NamedTuple):
    """One of the buses of an aggregator that has several. An aggregator at one bus goes by its name."""

    aggregator: Any
    bus: int


def aggregator_of(key: Hashable) -> Any:
    return key.aggregator if isinstance(key, Site) else key


def describe(key: Hashable) -> str:
    """Return how messages name an aggregator or a site. Those of a one-off study are known by their bus."""
    if isinstance(key, Site):
        return f"{describe(key.aggregator)} at bus {key.bus}"
    return f'aggregator "{key}"' if isinstance(key, str) else f"the aggregator at bus {key}"
