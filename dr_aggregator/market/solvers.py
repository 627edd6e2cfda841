"""One-off studies of a single horizon, with the aggregators known by their bus."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.flexibility.sets.interface import LoadSet
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.grid.lp.opf import describe
from dr_aggregator.market.negotiation import DEFAULT_TOLERANCE
from dr_aggregator.market.operator import Operator
from dr_aggregator.market.outcomes import NegotiationResult, OpfResult
from dr_aggregator.market.rounds import answer_query

Fleets = Mapping[int, LoadSet | Polytope | list[LoadSet | Polytope]]


def solve_opf(
    net: Any,
    bids: Mapping[int, Polytope | list[Polytope]] | None = None,
    load_scale: ArrayLike = (1.0,),
    step_hours: float = 1.0,
    **options: Any,
) -> OpfResult:
    """Solve the multi-period DC OPF of a pandapower net with a bid, or a list of bids, at each bus given.

    There is one period for each entry of `load_scale`, which multiplies the net's loads. Bids are in MW, and
    consumption is positive. `options` are the fields of `Conditions` and `OpfSettings`, such as `price`,
    `renewable_scale`, `outages` and `ramp_mw_per_h`. The net is not modified.
    """
    operator, conditions = _set_up(net, {} if bids is None else bids, load_scale, step_hours, options)
    classes = {bus: dict(enumerate(_listed(bid))) for bus, bid in (bids or {}).items()}
    for bus, polytopes in classes.items():
        if not all(isinstance(polytope, Polytope) for polytope in polytopes.values()):
            raise InputError(f"{describe(bus)}: a bid must be a Polytope, such as Aggregation.outer_bid()")
    return operator.dispatch(conditions, classes)


def solve_central(
    net: Any, fleets: Fleets, load_scale: ArrayLike = (1.0,), step_hours: float = 1.0, **options: Any
) -> OpfResult:
    """Solve the OPF as one LP over every load: the reference for small fleets. Arguments as in `negotiate`.

    More than 1,000,000 loads × periods are refused.
    """
    operator, conditions = _set_up(net, fleets, load_scale, step_hours, options)
    return operator.dispatch_central(conditions, _classes(fleets))


def negotiate(
    net: Any,
    fleets: Fleets,
    load_scale: ArrayLike = (1.0,),
    step_hours: float = 1.0,
    max_rounds: int = 20,
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> NegotiationResult:
    """Find a dispatch that the fleet at each bus can deliver, and a lower bound on the cost of any other.

    Both hold after any number of rounds. The rounds end early once `cost − lower_bound` is at most
    `tolerance` of the flexibility's value. The other arguments are those of `solve_opf`.
    """
    operator, conditions = _set_up(net, fleets, load_scale, step_hours, options)
    classes = _classes(fleets)
    bids = {
        bus: {kind: Aggregation([part]).outer_bid() for kind, part in parts.items()}
        for bus, parts in classes.items()
    }
    talks = operator.negotiate(conditions, bids, max_rounds=max_rounds, tolerance=tolerance)
    while talks.queries:
        talks.receive({bus: answer_query(query, classes[bus]) for bus, query in talks.queries.items()})
    result = talks.result()

    # A relaxed set holds profiles that its loads cannot follow, so only a disaggregation can vouch for one.
    delivered = dict(result.dispatch)
    for bus, parts in classes.items():
        if any(part.relaxed for part in parts.values()):
            delivered[bus] = Aggregation(parts.values()).disaggregate(result.dispatch[bus]).total
    if all(_agree(delivered[bus], result.dispatch[bus]) for bus in delivered):
        return result
    return replace(result, **vars(operator.dispatch(conditions, {}, delivered)))


def _agree(delivered: np.ndarray, dispatched: np.ndarray) -> bool:
    return bool(np.linalg.norm(delivered - dispatched) <= 1e-5 * np.linalg.norm(dispatched))


def _set_up(
    net: Any, offers: Mapping[int, Any], load_scale: ArrayLike, step_hours: float, options: dict[str, Any]
) -> tuple[Operator, Conditions]:
    if not isinstance(offers, Mapping):
        raise InputError(f"give the bids or fleets as a dict by bus, not as {type(offers).__name__}")
    varying, steady = ([field.name for field in fields(kind)] for kind in (Conditions, OpfSettings))
    for name in options:
        if name not in varying + steady:
            raise InputError(f"{name!r} is not an option; choose from {', '.join(varying + steady)}")
    conditions = Conditions(load_scale, **{k: v for k, v in options.items() if k in varying})
    settings = OpfSettings(step_hours, **{k: v for k, v in options.items() if k in steady})
    return Operator(net, {bus: bus for bus in offers}, conditions.periods, settings), conditions


def _listed(offer: Any) -> list[Any]:
    return list(offer) if isinstance(offer, list | tuple) else [offer]


def _classes(fleets: Fleets) -> dict[int, dict[int, LoadSet]]:
    """Return the parts of each fleet, which are negotiated apart: their mixtures then reach further."""
    classes = {}
    for bus, fleet in fleets.items():
        parts = [
            p for item in _listed(fleet) for p in (item.parts if isinstance(item, Aggregation) else [item])
        ]
        try:
            classes[bus] = dict(enumerate(Aggregation(parts).parts))
        except InputError as error:
            raise InputError(f"{describe(bus)}: {error}") from None
    return classes
