"""A polytope as a block of the OPF.

Most rows of a bid bound one period's power, or a sum of r**(j − i) × power[i] over the periods i up to j.
Stated as bounds on the power and on a state s[j] = r s[j − 1] + power[j], they take O(D) entries, not O(D²).
"""

from collections import defaultdict

import numpy as np
import pyomo.core as pyo
from scipy.optimize import linprog

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.grid.lp.program import Ids, Program, State


class BidBlock:
    """The bids that have the rows `matrix`. It is in the program after `attach`."""

    def __init__(self, program: Program, matrix: FloatArray) -> None:
        self.matrix, self._program = matrix, program
        rows, periods = matrix.shape
        nonzero = matrix != 0
        last = periods - 1 - nonzero[:, ::-1].argmax(axis=1)
        single = nonzero.sum(axis=1) == 1
        families = _find_families(matrix, last)
        general = ~single
        for members in families.values():
            general[members] = False
        self._general, self._bounding = np.flatnonzero(general), np.flatnonzero(~general)
        self._factors = matrix[np.arange(rows), last][self._bounding]
        self._sizes = np.abs(matrix[general]).max(axis=1)
        self._sizes[self._sizes == 0] = 1.0

        self._families = keys = list(families)
        self._stretches = [(f, j) for f, (_, first) in enumerate(keys) for j in range(first, periods)]
        position = last.copy()
        for f, members in enumerate(families.values()):
            position[members] += periods + self._stretches.index((f, keys[f][1])) - keys[f][1]
        self._positions = position[self._bounding]

    def attach(self, links: Ids) -> None:
        """Add the block to what the aggregator with the rows `links` draws."""
        program, block = self._program, self._program.new_block()
        block.power = pyo.Var(range(len(links)))
        block.state = pyo.Var(self._stretches)
        block.dynamics = pyo.ConstraintList()
        for f, j in self._stretches:
            retention, first = self._families[f]
            kept = retention * block.state[f, j - 1] if j > first else 0.0
            block.dynamics.add(block.state[f, j] - kept - block.power[j] == 0)
        program.compile(block, links)
        power = block.power.ids
        self._columns, self._dynamics = np.concatenate([power, block.state.ids]), block.dynamics.ids
        free = np.full(len(self._general), np.inf)
        self._rows = program.add_rows(-free, free, self.matrix[self._general] / self._sizes[:, None], power)

    def state(self) -> State:
        ids = {"columns": self._columns, "dynamics": self._dynamics, "rows": self._rows}
        return {"matrix": self.matrix.copy(), **{name: values.copy() for name, values in ids.items()}}

    @classmethod
    def restored(cls, program: Program, state: State) -> "BidBlock":
        """Return the block of a `state`, whose columns and rows the restored `program` already has."""
        block = cls(program, state["matrix"].copy())
        block._columns, block._dynamics, block._rows = (
            state[k].copy() for k in ("columns", "dynamics", "rows")
        )
        return block

    def set_bid(self, bid: Polytope, owner: str) -> None:
        """Take the right-hand side of a bid with the same rows."""
        lower, upper = np.full(len(self._columns), -np.inf), np.full(len(self._columns), np.inf)
        limits, rising = bid.b[self._bounding] / self._factors, self._factors > 0
        np.minimum.at(upper, self._positions[rising], limits[rising])
        np.maximum.at(lower, self._positions[~rising], limits[~rising])
        if np.isneginf(bid.b).any() or (lower > upper + 1e-9 * np.maximum(np.abs(upper), 1.0)).any():
            raise _empty(owner)
        if not np.isfinite([lower[: bid.periods], upper[: bid.periods]]).all():
            _require_bounded(bid, owner)
        # Rounding can cross the two bounds of a quantity that has no freedom.
        self._program.set_bounds(self._columns, np.minimum(lower, upper), upper)
        self._program.set_row_bounds(self._rows, -np.inf, bid.b[self._general] / self._sizes)

    def remove(self) -> None:
        self._program.remove(self._columns, np.concatenate([self._dynamics, self._rows]))


def require_nonempty(bid: Polytope, owner: str) -> None:
    finite = np.isfinite(bid.b)
    if linprog(np.zeros(bid.periods), bid.A[finite], bid.b[finite], bounds=(None, None)).status == 2:
        raise _empty(owner) from None


def _empty(owner: str) -> InputError:
    return InputError(f"{owner}: the bid is empty; its rows contradict each other")


def _require_bounded(bid: Polytope, owner: str) -> None:
    require_nonempty(bid, owner)
    axes = np.eye(bid.periods)
    unbounded = np.isinf(bid.support(np.vstack([axes, -axes])))
    if unbounded.any():
        period = unbounded.argmax() % bid.periods
        raise InputError(f"{owner}: the bid is unbounded in period {period}; limit the power both ways")


def _find_families(matrix: FloatArray, last: np.ndarray) -> dict[tuple[float, int], list[int]]:
    """Return the rows that are multiples of a geometric sum, by its retention and its first period."""
    counts, first = (matrix != 0).sum(axis=1), (matrix != 0).argmax(axis=1)
    rows = np.flatnonzero((counts > 1) & (counts == last - first + 1))
    scaled = matrix[rows] / matrix[rows, last[rows], None]
    # Rounded, so that the rows of one family agree on it.
    retention = np.round(scaled[np.arange(len(rows)), last[rows] - 1], 13).clip(0.0, 1.0)
    ages = np.maximum(last[rows, None] - np.arange(matrix.shape[1]), 0)
    fits = (np.abs(scaled - (scaled != 0) * retention[:, None] ** ages) < 1e-10).all(axis=1)
    families = defaultdict(list)
    for row, r in zip(rows[fits].tolist(), retention[fits].tolist(), strict=True):
        families[r, int(first[row])].append(row)
    periods = matrix.shape[1]
    return {key: found for key, found in families.items() if counts[found].sum() > 3 * (periods - key[1])}
