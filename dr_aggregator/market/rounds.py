"""What crosses between operator and aggregator in a round of negotiation, and the aggregator's side of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets import LoadSet


@dataclass(frozen=True, eq=False)
class Query:
    """The operator's question to one aggregator."""

    prices: FloatArray  # (K, D), currency/MWh: what would each class draw at each row of prices?
    targets: dict[Any, FloatArray]  # class -> (D,), MW: how near can it come? May hold no class.


@dataclass(frozen=True, eq=False)
class Answer:
    """An aggregator's reply. Each profile is the deliverable total of a whole class, in MW."""

    cheapest: dict[Any, FloatArray]  # class -> (K, D): exactly the cheapest at each row of the prices
    nearest: dict[Any, FloatArray]  # class -> (D,), for each class with a target


def answer_query(query: Query, fleets: Mapping[Any, LoadSet]) -> Answer:
    """Answer for the loads of one aggregator: class -> loads, in MW, the same classes as it bid for."""
    return Answer(
        {kind: np.array([fleet.cheapest(row) for row in query.prices]) for kind, fleet in fleets.items()},
        {kind: Aggregation([fleets[kind]]).disaggregate(goal).total for kind, goal in query.targets.items()},
    )
