"""The paper's claims, each beside what was computed here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dr_aggregator.flexibility.bids.outer_sum import outer_sum
from dr_aggregator.flexibility.classes import deferrable_polytope, power_polytope
from dr_aggregator.flexibility.exact import exact_sum
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.paper.storage_pairs import PairError, PairVolume
from dr_aggregator.paper.thermostats import SPREADS, TclRatios, lies_in

Verdict = Literal["agrees", "partly agrees", "differs", "not in the paper"]

_ROWS = [[-1, 0], [0, -1], [1, 1]]
TRIANGLES = Polytope(_ROWS, [-1, -1, 3]), Polytope(_ROWS, [-2, -1, 5])
_TRIALS = 20


@dataclass(frozen=True)
class Claim:
    claim: str
    paper: str
    ours: str
    verdict: Verdict


def _verdict(holds: bool | np.bool_) -> Verdict:
    return "agrees" if holds else "differs"


def _is_exact(pair: Sequence[Polytope]) -> bool:
    outer, exact = outer_sum(pair, tangent=False), exact_sum(pair)
    return lies_in(outer, exact) and lies_in(exact, outer)


def analytic_claims(seed: int) -> list[Claim]:
    """Check Example 1, and each proposition on random pairs in three dimensions."""
    rng = np.random.default_rng(seed)
    contained = boxes = deferrable = 0
    for _ in range(_TRIALS):
        A = np.vstack([np.eye(3), -np.eye(3), rng.normal(size=(4, 3))])
        pair = [Polytope(A, b) for b in rng.uniform(0.5, 2, (2, len(A)))]
        contained += lies_in(exact_sum(pair), outer_sum(pair, tangent=False))
        boxes += _is_exact([power_polytope(*np.sort(rng.normal(size=(2, 3)), axis=0)) for _ in range(2)])
        deferrable += _is_exact([deferrable_polytope(np.full(3, np.inf), e) for e in rng.uniform(1, 10, 2)])
    b, exact = outer_sum(TRIANGLES).b, _is_exact(TRIANGLES)
    propositions = {
        "Proposition 1: the outer approximation contains the sum": contained,
        "Proposition 2: it is exact for loads with power limits only": boxes,
        "Proposition 3: it is exact for deferrable loads without power limits": deferrable,
    }
    return [
        Claim(
            "Example 1: the sum of two triangles",
            "b = (-3, -2, 8), exact",
            f"b = ({', '.join(f'{value:g}' for value in b)}), {'exact' if exact else 'not exact'}",
            _verdict(b.tolist() == [-3, -2, 8] and exact),
        ),
        *(
            Claim(claim, "always", f"{held} of {_TRIALS} random pairs", _verdict(held == _TRIALS))
            for claim, held in propositions.items()
        ),
    ]


def tcl_claims(ratios: Sequence[TclRatios]) -> list[Claim]:
    def column(name: str) -> np.ndarray:
        """Return how many times smaller than the necessary battery a bid is: (heterogeneities, slots)."""
        return 1 / np.array(
            [[getattr(r, name) for r in ratios if r.case.heterogeneity == h] for h in SPREADS]
        )

    def ranges(factors: np.ndarray) -> str:
        spans = (f"{row.min():.2f} to {row.max():.2f} ({h})" for h, row in zip(SPREADS, factors, strict=True))
        return ", ".join(spans)

    def smaller(reading: str, factors: np.ndarray) -> Claim:
        # The paper says "approximately", so a factor counts if it rounds into the range.
        within = (factors.round(1) >= 1.5) & (factors.round(1) <= 2)
        partly: Verdict = "partly agrees" if within.any(axis=1).all() else "differs"
        claim = f"TCLs: times smaller than the necessary battery, {reading}"
        return Claim(claim, "about 1.5 to 2", ranges(factors), "agrees" if within.all() else partly)

    widened, tightest = column("widened"), column("tightest")
    nested = sum(r.nested for r in ratios)
    gains = int(((widened[1] > widened[0]) & (tightest[1] > tightest[0])).sum())
    slots = widened.shape[1]
    return [
        Claim(
            "TCLs: the outer approximation lies between the sufficient and the necessary battery",
            "always",
            f"{nested} of {len(ratios)} cases",
            _verdict(nested == len(ratios)),
        ),
        smaller("with widened bands", widened),
        smaller("with the tightest equivalent loads", tightest),
        Claim(
            "TCLs: the advantage grows with heterogeneity",
            "yes",
            f"for {gains} of {slots} numbers of slots",
            _verdict(gains == slots),
        ),
        Claim(
            "TCLs: the further factor that tangent rows gain over widened bands",
            "no figure",
            ranges(column("tangent") / widened),
            "not in the paper",
        ),
    ]


def storage_claims(volumes: Sequence[PairVolume], errors: Sequence[PairError]) -> list[Claim]:
    worst = max((error for error in errors if error.periods <= 6), key=lambda error: error.mean)
    rises = np.diff([error.mean for error in errors])
    periods, logs = [volume.periods for volume in volumes], np.log([volume.mean for volume in volumes])
    fit = np.corrcoef(periods, logs)[0, 1] ** 2
    return [
        Claim(
            "Storage: mean volume error for D = 2 to 6",
            "below 0.7%",
            f"at most {worst.mean:.2%} ± {worst.margin:.2%}",
            _verdict(worst.mean < 0.007),
        ),
        Claim(
            "Storage: the error grows less than linearly",
            "yes",
            f"it rises by {', '.join(f'{100 * rise:.2f}' for rise in rises)} percentage points",
            _verdict((rises[1:] < rises[0]).all()),
        ),
        Claim(
            "Storage: the mean volume grows exponentially up to D = 20",
            "a straight line on a log scale",
            f"× {np.exp(np.polyfit(periods, logs, 1)[0]):.0f} a period, R² = {fit:.4f}",
            _verdict(fit > 0.99),
        ),
    ]
