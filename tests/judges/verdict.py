"""A case's references from Ipopt, and the share of the best saving that a dispatch reaches."""

import functools

import dr_aggregator as dra
from tests.judges.cases import CASES, uncontrolled
from tests.judges.ipopt_opf import NoOptimum, solve_ac_opf
from tests.judges.replay import replay


def solve_outer(net, fleets, *arguments, **options):
    bids = {bus: [dra.Aggregation([part]).outer_bid() for part in fleet] for bus, fleet in fleets.items()}
    return dra.solve_opf(net, bids, *arguments, **options)


SOLVERS = {
    "outer": solve_outer,
    "negotiated": dra.negotiate,
    "central": dra.solve_central,
    "equilibrium": dra.solve_equilibrium,
}


class Judge:
    def __init__(self, case, tolerance=1e-8):
        self.case, self.tolerance = case, tolerance

    @functools.cached_property
    def best(self):
        return solve_ac_opf(self.case, tolerance=self.tolerance)

    @functools.cached_property
    def baseline_cost(self):
        """The least cost in AC with uncontrolled households and resting storages.

        Where curtailment and the generators cannot hold the limits, they are lifted at no charge. That makes
        the baseline cheaper and the saving smaller, so a share of it is harder to reach.
        """
        fixed = {bus: uncontrolled(fleet) for bus, fleet in self.case.fleets.items()}
        try:
            return solve_ac_opf(self.case, fixed).cost
        except NoOptimum:
            return solve_ac_opf(self.case, fixed, limits=False).cost

    def share(self, cost):
        saving = self.baseline_cost - self.best.cost
        assert saving > 0, "the case has a saving to share"
        return (self.baseline_cost - cost) / saving

    def unlimited(self):
        """Replay the dispatch that is cheapest if the net's limits are ignored."""
        free = solve_ac_opf(self.case, limits=False)
        return replay(self.case, free.dispatch, free.generation)


@functools.cache
def judge_of(name, seed=0, start=None):
    return Judge(CASES[name](seed=seed, **({} if start is None else {"start": start})))
