"""What crosses between operator and aggregator in a round of negotiation, and the aggregator's side of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import Biddable


@dataclass(frozen=True, eq=False)
class Query:
    """The operator's question to one aggregator: what would you draw at each of these price series?"""

    prices: FloatArray  # (K, D), currency/MWh


@dataclass(frozen=True, eq=False)
class Answer:
    """An aggregator's reply. The lower bound holds only if each profile really is the cheapest."""

    profiles: dict[Any, FloatArray]  # class -> (K, D), MW: its cheapest total at each row of the prices


def answer_query(query: Query, fleets: Mapping[Any, Biddable]) -> Answer:
    """Answer for the loads of one aggregator: class -> loads, in MW, with every class that it bid for."""
    return Answer(
        {kind: np.array([fleet.cheapest(p) for p in query.prices]) for kind, fleet in fleets.items()}
    )


def require_rounds(max_rounds: int) -> None:
    if not isinstance(max_rounds, int | np.integer) or max_rounds < 1:
        raise InputError(f"max_rounds is {max_rounds!r}; give a whole number, at least 1")
