"""Rows of the OPF that touch a quantity of the AC power flow at one dispatch."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.flow.power_flow import Slopes
from dr_aggregator.grid.lp.program import Ids, Program

_NEGLIGIBLE_SLOPE = 1e-7  # MW for each MW
# On a net with more units and sites than this, a row leaves out those below this share of its steepest slope.
# They are on other feeders, and the next tangent's constant takes up what they do.
_LARGE, _FAINT = 1000, 2e-3


class Table(NamedTuple):
    """Row k says that constants[k] + by_power[k] @ power[periods[k]] is at most the column covers[k]."""

    rows: Ids
    periods: np.ndarray
    subjects: np.ndarray  # which limit, or which island's losses
    covers: Ids
    constants: FloatArray
    by_power: FloatArray
    by_node: FloatArray

    def levels(self, power_mw: FloatArray) -> FloatArray:
        return self.constants + np.einsum("kc,kc->k", self.by_power, power_mw[self.periods])

    def chosen(self, mask: np.ndarray) -> "Table":
        return Table._make(column[mask] for column in self)


class Tangents:
    """One family of such rows in a program. `power_ids` are its outputs and draws, (D, units + sites)."""

    def __init__(self, program: Program, power_ids: Ids, nodes: int) -> None:
        self._program, self._power_ids, none = program, power_ids, np.empty(0, dtype=np.int64)
        self.table = Table(
            none, none, none, none, np.empty(0), np.empty((0, power_ids.shape[1])), np.empty((0, nodes))
        )

    def add(
        self,
        at: tuple[np.ndarray, np.ndarray],
        values_mw: FloatArray,
        slopes: Slopes,
        power_mw: FloatArray,
        covers: Ids,
        equal: np.ndarray | bool = False,
    ) -> None:
        """Add the tangents at `power_mw` of these (periods, subjects). The `equal` ones are equations."""
        periods, count, width = at[0], len(at[0]), self._power_ids.shape[1]
        if not count:
            return
        sizes = np.abs(slopes.by_power)
        least = _FAINT * sizes.max(axis=1, keepdims=True) if width > _LARGE else 0.0
        by_power = np.where(sizes > least + _NEGLIGIBLE_SLOPE, slopes.by_power, 0.0)
        constants = values_mw + slopes.beyond - np.einsum("kc,kc->k", by_power, power_mw[periods])
        entries = sparse.csr_array(np.column_stack([by_power, -np.ones(count)]))
        row = np.repeat(np.arange(count), np.diff(entries.indptr))
        places = np.where(
            entries.indices < width, periods[row] * width + entries.indices, self._power_ids.size + row
        )
        columns = np.append(self._power_ids, covers)
        matrix = sparse.csr_array((entries.data, places, entries.indptr), (count, len(columns)))
        rows = self._program.add_rows(np.where(equal, -constants, -np.inf), -constants, matrix, columns)
        new = Table(rows, *at, covers, constants, by_power, slopes.by_node)
        self.table = (
            Table._make(map(np.concatenate, zip(self.table, new, strict=True)))
            if len(self.table.rows)
            else new
        )

    def drop(self, mask: np.ndarray | bool = True) -> None:
        mask = np.broadcast_to(mask, self.table.rows.shape)
        if mask.any():
            self._program.remove(rows=self.table.rows[mask])
            self.table = self.table.chosen(~mask)

    def loosen(self, mask: np.ndarray) -> None:
        """Turn these equations into inequalities."""
        if mask.any():
            self._program.set_row_bounds(self.table.rows[mask], -np.inf, -self.table.constants[mask])

    def prices(self) -> tuple[FloatArray, FloatArray]:
        """Return what these rows add to the price of each node, and to the worth of each output or draw."""
        table, count = self.table, len(self.table.rows)
        duals = (self._program.duals(table.rows), (table.periods, np.arange(count)))
        weights = sparse.csr_array(duals, (len(self._power_ids), count))
        return weights @ table.by_node, weights @ table.by_power
