"""The losses of each island and period, as columns of its balance that tangents of the power flow bound.

Losses are convex in the power, so where energy has a price, every tangent so far is a lower bound and the LP
settles on the highest. At a negative price it would waste energy beyond them all. Such a period is pinned to
its latest tangent alone.
"""

import numpy as np
from scipy import sparse

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.flow.power_flow import PowerFlow
from dr_aggregator.grid.lp.ac.tangents import Tangents
from dr_aggregator.grid.lp.program import Ids, Program
from dr_aggregator.grid.units import UNLIMITED_MW

_LEAST_ERROR_MW = 5e-8  # above the LP's own tolerance


class Losses:
    """Arrays have an entry for each pair of `periods` and `islands`. `balances` is (D, nodes), by rank."""

    def __init__(self, program: Program, power_ids: Ids, flow: PowerFlow, balances: Ids) -> None:
        self._program, self._flow = program, flow
        self._balances, first, self._pairs = np.unique(
            balances.ravel(), return_index=True, return_inverse=True
        )
        self.periods, self.islands = first // balances.shape[1], flow.islands.ravel()[first]
        count = len(first)
        self.columns = program.add_columns(
            np.full(count, -np.inf), np.full(count, np.inf), -sparse.eye_array(count), self._balances
        )
        self.tangents = Tangents(program, power_ids, balances.shape[1])
        self._pinned, self._wasteful = np.ones(count, bool), np.zeros(count, bool)

    def renew(self, power_mw: FloatArray) -> None:
        """Pin all to their tangents at this power, for which the flow has been solved."""
        self.tangents.drop()
        self._pinned[:] = True
        self._add(np.arange(len(self.periods)), power_mw)

    def prices(self) -> FloatArray:
        return self._program.duals(self._balances)

    def errors_mw(self) -> FloatArray:
        """Return the true losses less those of the program's solution, for which the flow has been solved."""
        true_mw = self._true_mw()
        if len(beyond := np.flatnonzero(self._flow.solvable[self.periods] < 1)):
            true_mw[beyond] += self._flow.loss_slopes(self.periods[beyond], self.islands[beyond]).beyond
        errors_mw = true_mw - self._program.values(self.columns)
        return np.where(np.abs(errors_mw) > _LEAST_ERROR_MW, errors_mw, 0.0)

    def wasted(self, power_mw: FloatArray) -> np.ndarray:
        """Return where the program's losses lie above all their tangents."""
        table, highest = self.tangents.table, np.full(len(self.periods), -np.inf)
        np.maximum.at(highest, table.subjects, table.levels(power_mw))
        return ~self._pinned & (self._program.values(self.columns) > highest + 1e-6 * (1 + np.abs(highest)))

    def refine(self, chosen: np.ndarray, power_mw: FloatArray, forget: bool) -> None:
        """Add tangents for the chosen. With `forget`, those that have proved to lie too high make way."""
        table, wasted, priced = self.tangents.table, self.wasted(power_mw), self.prices() > 0
        true_mw = self._program.values(self.columns) + self.errors_mw()
        self._wasteful |= wasted
        freed = chosen & self._pinned & priced & ~self._wasteful
        self._pinned = (self._pinned | wasted) & ~freed
        self.tangents.loosen(freed[table.subjects])
        self._program.set_bounds(self.columns[freed], -np.inf, UNLIMITED_MW / 10)  # keeps the LP bounded
        too_high = forget & (table.levels(power_mw) > true_mw[table.subjects] + _LEAST_ERROR_MW)
        self.tangents.drop(chosen[table.subjects] & (self._pinned[table.subjects] | too_high))
        self._add(np.flatnonzero(chosen), power_mw)

    def remove(self) -> None:
        self.tangents.drop()
        self._program.remove(self.columns)

    def _true_mw(self) -> FloatArray:
        return np.bincount(self._pairs, self._flow.excess_mw().ravel()).astype(float, copy=False)

    def _add(self, pairs: np.ndarray, power_mw: FloatArray) -> None:
        periods = self.periods[pairs]
        slopes = self._flow.loss_slopes(periods, self.islands[pairs])
        values_mw, equal = self._true_mw()[pairs], self._pinned[pairs]
        self.tangents.add((periods, pairs), values_mw, slopes, power_mw, self.columns[pairs], equal)
