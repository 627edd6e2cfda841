"""Ramp limits on top of any fleet. They couple the periods, so the loads become general polytopes."""

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.classes import storage_polytope, with_ramp_limit
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.storage import StorageLoads


def least_widened(polytope: Polytope, soft: NDArray[np.bool_], size: float) -> tuple[Polytope, bool]:
    """Widen the `soft` rows, all by the same least amount, until the set is not empty.

    `size` is a power typical of the load. Also returns whether the widening is more than rounding.
    """
    amount = -np.eye(polytope.periods + 1)[-1:]
    lifted = Polytope(
        np.vstack([np.column_stack([polytope.A, -1.0 * soft]), amount]), np.append(polytope.b, 0.0)
    )
    needed = -lifted.support(amount)[0]
    # The LP's own tolerance must not leave a set that is empty by rounding.
    return Polytope(polytope.A, polytope.b + soft * (needed + 1e-9 * size)), bool(needed > 1e-6 * size)


def ramp_limited(
    loads: StorageLoads | PolytopeLoads, limit: FloatArray, previous: FloatArray | None
) -> tuple[PolytopeLoads, int]:
    """Limit each load's change of power from period to period, starting from its `previous` power.

    Where that leaves no profile, the ramp limit gives way. Also returns for how many loads it did.
    """
    polytopes = loads.polytopes if isinstance(loads, PolytopeLoads) else _as_polytopes(loads)
    results = []
    for i, polytope in enumerate(polytopes):
        limited = with_ramp_limit(polytope, limit[i], None if previous is None else previous[i])
        results.append(least_widened(limited, np.arange(len(limited.b)) >= len(polytope.b), limit[i]))
    return PolytopeLoads([polytope for polytope, _ in results]), sum(widened for _, widened in results)


def _as_polytopes(loads: StorageLoads) -> list[Polytope]:
    shape = loads.count, loads.periods
    arrays = {name: np.broadcast_to(a, shape) if a.ndim == 2 else a for name, a in loads.arrays().items()}
    scale = arrays.pop("power_scale", 1.0)
    middles = loads.middles() / scale  # with losses the polytope is an inner one, around a profile with room
    unscaled = (
        storage_polytope(
            **{name: a[i] for name, a in arrays.items()}, step_hours=loads.step_hours, around=middles[i]
        )
        for i in range(loads.count)
    )
    return [Polytope(polytope.A / scale, polytope.b) for polytope in unscaled]
