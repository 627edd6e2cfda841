"""What a real controller could know before a period. It holds copies, and nothing of the true future."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import pandas as pd

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.loop.sites.forms import CompactBid


@dataclass(frozen=True, eq=False)
class Forecast:
    """A value for each period of the horizon, from the coming one, with the errors that plans have too."""

    price: FloatArray | None  # per MWh at the external grid; None if the net's own costs set the prices
    ambient_c: FloatArray | None
    demand_mw: FloatArray  # of the net's own loads
    renewable_mw: FloatArray  # available from its static generators
    import_limit_mw: FloatArray  # as far as it has been announced; inf for none


class Polytopes(Mapping[str, Polytope]):
    """A site's bid. Each polytope is built as it is read: those of all sites could fill the memory."""

    def __init__(self, bids: Mapping[str, CompactBid]) -> None:
        self._bids = bids

    def __getitem__(self, kind: str) -> Polytope:
        rows, b = self._bids[kind]
        return Polytope(rows.matrix(), b)

    def __iter__(self) -> Iterator[str]:
        return iter(self._bids)

    def __len__(self) -> int:
        return len(self._bids)


@dataclass(frozen=True, eq=False)
class Site:
    """One aggregator's loads at their bus, or their sum over several buses."""

    bus: int | None  # None for a sum
    min_mw: float  # the least that they can draw in the coming period and still keep their later limits
    max_mw: float
    preferred_mw: float  # what their sharing policy aims at; by default, what they would draw on their own
    bid: Mapping[str, Polytope]  # over the horizon, by class of load
    limit_mw: FloatArray  # the curtailments that have been announced, on the sum; inf for none
    fleets: list[str]
    by_bus: dict[int, "Site"] = field(default_factory=dict)  # of an aggregator: each of its sites


@dataclass(frozen=True, eq=False)
class Observation:
    time: datetime
    step: int
    step_hours: float
    forecast: Forecast
    sites: dict[str, Site]  # by aggregator
    fleets: dict[str, dict[str, FloatArray]]  # by fleet and quantity: a value for each device
    # Of the last period, and empty before the first.
    prices: pd.Series  # by bus
    vm_pu: pd.Series  # by bus; NaN without an AC power flow
    loading_percent: pd.Series  # by branch; in AC where there is a power flow, else in DC
    # Only for a controller in a scenario.
    aggregator: str | None = None
    memory: dict[str, Any] = field(default_factory=dict)
