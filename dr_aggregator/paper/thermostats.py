"""Figure 2: bids of a population of air conditioners over one hour (Section IV-A1)."""

from dataclasses import dataclass

import numpy as np

from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.flexibility.baselines import mean_retention_bid, necessary_battery, sufficient_battery
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.storage import StorageLoads
from dr_aggregator.flexibility.volume import estimate_volume

SPREADS = {"low": 0.1, "high": 0.2}


@dataclass(frozen=True)
class TclCase:
    heterogeneity: str
    slots: int
    ambient_c: float = 32.0  # the paper gives none
    deadband_k: float = 0.3  # half the width of the band, as in the paper's equations
    count: int = 1000

    def loads(self, seed: int) -> StorageLoads:
        """Return the paper's loads, in kW; the energy stored is the cold below ambient."""
        draws = np.random.default_rng(seed).uniform(-1, 1, (self.count, 7))
        means = np.array([2.0, 2.0, 5.6, 2.5, 22.5, self.deadband_k])
        drawn = means * (1 + SPREADS[self.heterogeneity] * draws[:, :6])
        capacitance, resistance, rated_kw, cop, setpoint_c, deadband_k = drawn.T
        hours = 1 / self.slots
        leak = -np.expm1(-hours / (resistance * capacitance))
        kwh_per_k = hours / (leak * resistance * cop)
        middle, half = (self.ambient_c - setpoint_c) * kwh_per_k, deadband_k * kwh_per_k
        e_min, e_max, e_start = (
            (middle - half)[:, None],
            (middle + half)[:, None],
            middle + half * draws[:, 6],
        )
        return StorageLoads(np.zeros(self.slots), rated_kw[:, None], e_min, e_max, 1 - leak, e_start, hours)


@dataclass(frozen=True)
class TclRatios:
    """The volumes of four bids, each over that of the necessary battery."""

    case: TclCase
    widened: float  # mean dissipation, each load's band widened by a bound on the mismatch
    tightest: float  # mean dissipation, each load replaced by the smallest such load that contains it
    tangent: float  # the default bid
    sufficient: float
    margin: float  # relative, of the widest of the 95% intervals
    nested: bool  # whether each of sufficient, tangent, tightest, widened and necessary lies in the next


def lies_in(inner: Polytope, outer: Polytope) -> bool:
    # The default bid rounds its mean retention to nine digits, and its rows with it.
    return bool((inner.support(outer.A) <= outer.b + 1e-7 * np.abs(outer.b).max()).all())


def tcl_ratios(case: TclCase, samples: int, seed: int) -> TclRatios:
    loads = case.loads(seed)
    fleet = Aggregation([loads])
    bids = [
        sufficient_battery(loads),
        fleet.outer_bid(),
        fleet.outer_bid(retentions=[loads.arrays()["retention"].mean()]),
        mean_retention_bid(loads),
        necessary_battery(loads),
    ]
    *volumes, necessary = (estimate_volume(bid, samples=samples, seed=k) for k, bid in enumerate(bids))
    sufficient, tangent, tightest, widened = (volume.value / necessary.value for volume in volumes)
    margin = float(np.hypot(max(volume.log_margin for volume in volumes), necessary.log_margin))
    return TclRatios(case, widened, tightest, tangent, sufficient, margin, all(map(lies_in, bids, bids[1:])))
