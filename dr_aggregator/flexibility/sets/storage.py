"""Fleets of storage-like loads as arrays: TCLs, EVs and batteries share this one form."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray, as_floats, as_profile, as_profiles, frozen
from dr_aggregator.flexibility.kernels import bid_rows, budget, chain, least_cost, reach, sorted_pieces
from dr_aggregator.flexibility.kernels.threads import chunk_count, over_loads
from dr_aggregator.flexibility.sets.interface import BidRows, LinearForm, RowHints, Sharing
from dr_aggregator.flexibility.splitting.first_period import Intervals
from dr_aggregator.flexibility.splitting.storage_responder import StorageResponder

_DIRECTIONS_AT_ONCE = 256


class StorageLoads:
    """N loads over D periods, with p_min <= p <= p_max and e_min <= e <= e_max, where

        e[t] = retention * e[t-1] + step_hours * p[t],    e[-1] = e_start.

    Bounds broadcast to (N, D), and those on energy may be infinite. The others broadcast to (N,). A load
    whose set is empty raises `InputError`.

    With efficiencies below 1, a load stores charge_efficiency * p while charging and p / discharge_efficiency
    while discharging. Those profiles form no convex set, so supports and bids are those of the hull in which
    a load may charge for a part of a period and discharge for the rest. Disaggregation never makes use of
    that.

    `copy=False` keeps the caller's arrays, which must then stay unchanged.
    """

    def __init__(
        self,
        p_min: ArrayLike,
        p_max: ArrayLike,
        e_min: ArrayLike,
        e_max: ArrayLike,
        retention: ArrayLike = 1.0,
        e_start: ArrayLike = 0.0,
        step_hours: float = 1.0,
        *,
        charge_efficiency: ArrayLike = 1.0,
        discharge_efficiency: ArrayLike = 1.0,
        copy: bool = True,
    ) -> None:
        given = (p_min, p_max, e_min, e_max, retention, e_start, charge_efficiency, discharge_efficiency)
        arrays = {name: as_floats(name, v) for name, v in zip(chain.Chains._fields, given, strict=False)}
        self._chains = _checked_chains(arrays, step_hours, copy)
        found = np.empty((6, self.count))
        over_loads(reach.survey, self.count, self._chains, found, light=True)
        empty_at, forms, self._widest = found[reach.EMPTY_AT], found[reach.FORM], found[reach.WIDEST].copy()
        self.first_ranges = found[reach.FIRST_LEAST :].copy()  # the least and the most first-period power
        self._forms = {form: rows for form in chain.FORMS if len(rows := np.flatnonzero(forms == form))}
        self._leeway: tuple[Sharing, Intervals] | None = None
        self.join(float(found[reach.LARGEST].sum()))
        if len(empty := np.flatnonzero(np.isfinite(empty_at))):
            raise InputError(
                f"load {empty[0]} has no feasible profile ({len(empty)} of {self.count} loads have none): in "
                f"period {empty_at[empty[0]]:.0f} its limits cross or its energy limits are out of reach; "
                "widen them"
            )

    def join(self, extent: float) -> None:
        """Answer as a shard of a whole whose loads' largest powers sum to `extent`; then sums are exact."""
        self.extent = extent
        self._chains = self._chains._replace(anchor=chain.anchor_for(extent))

    @property
    def count(self) -> int:
        return len(self._chains.retention)

    @property
    def periods(self) -> int:
        return self._chains.periods

    @property
    def relaxed(self) -> bool:
        if chain.LOSSY not in self._forms:
            return False
        charges = np.broadcast_to(self._chains.p_max.max(axis=1) > 0, self.count)
        return bool(charges[self._forms[chain.LOSSY]].any())

    def support(self, directions: ArrayLike) -> FloatArray:
        """Return the greatest direction @ total for each direction: (K, D) -> (K,). Exact."""
        rows = as_profiles("directions", directions, self.periods)
        blocks = np.split(rows, range(_DIRECTIONS_AT_ONCE, len(rows), _DIRECTIONS_AT_ONCE))
        return np.concatenate([(self._cheapest(-block) * block).sum(axis=1) for block in blocks])

    def cheapest(self, prices: ArrayLike) -> FloatArray:
        """Return a total profile, (D,), that costs least at these prices. Exact."""
        return self._cheapest(as_profile("prices", prices, self.periods)[None].copy())[0]

    def _cheapest(self, prices: FloatArray) -> FloatArray:
        totals = np.zeros((chunk_count(self.count), *prices.shape))
        for form, rows in self._forms.items():
            if form == chain.BUDGET:
                orders = np.argsort(prices, kind="stable")
                over_loads(budget.cheapest, len(rows), rows, self._chains, prices, orders, totals, light=True)
            else:
                cheapest = least_cost.cheapest if form == chain.LINEAR else sorted_pieces.cheapest
                over_loads(cheapest, len(rows), rows, self._chains, prices, totals)
        return totals.sum(axis=0)

    def row_hints(self) -> RowHints:
        leaky = self._chains.retention[self._chains.retention < 1]
        return RowHints(len(leaky), float(leaky.sum()))

    def row_support(self, rows: BidRows) -> FloatArray:
        retentions = np.array([retention for retention, _ in rows.families], dtype=np.float64)
        firsts = np.array([first for _, first in rows.families], dtype=np.int64)
        slots, anchor = chunk_count(self.count), self._chains.anchor * 2.0 ** np.ceil(np.log2(self.periods))
        powers, families = np.zeros((2, self.periods)), np.zeros((len(firsts), 2, self.periods))
        for form, loads in self._forms.items():
            direct = (firsts == 0) & (form != chain.LOSSY)
            sums = np.zeros((slots, 1 + direct.sum(), 2, self.periods))
            over_loads(bid_rows.supports, len(loads), loads, self._chains, retentions[direct], anchor, sums)
            powers += sums[:, 0].sum(axis=0)
            families[direct] += sums[:, 1:].sum(axis=0)
            if not direct.all():
                sums = np.zeros((slots, (~direct).sum(), 2, self.periods))
                swept = retentions[~direct], firsts[~direct]
                over_loads(
                    sorted_pieces.family_supports, len(loads), loads, self._chains, *swept, anchor, sums
                )
                families[~direct] += sums.sum(axis=0)
        blocks = [family[:, first:].ravel() for family, first in zip(families, firsts, strict=True)]
        return np.concatenate([powers.ravel(), *blocks, self.support(rows.extra) if len(rows.extra) else []])

    def middles(self) -> FloatArray:
        """Return each load's profile, (N, D), along the middle of the states that it can reach."""
        out = np.empty((self.count, self.periods))
        over_loads(reach.middles, self.count, self._chains, out, light=True)
        return out

    def widths(self) -> FloatArray:
        """Return each load's widest range of power, (N,)."""
        return self._widest.copy()

    def responder(self, sharing: Sharing) -> StorageResponder:
        reference, weight = sharing.resolved(self.count, self.periods, self.middles, self._widest)
        return StorageResponder(
            self._chains, reference, weight, self._widest, self.relaxed, self._forms, self.first_ranges
        )

    def leeway(self, sharing: Sharing) -> Intervals:
        """The last answer is kept: a controller looks at it, and its command then needs it again."""
        if self._leeway is None or self._leeway[0] is not sharing:
            reference, weight = sharing.resolved(self.count, self.periods, self.middles, self._widest)
            first = np.ascontiguousarray(reference[:, 0])
            self._leeway = sharing, Intervals(self.first_ranges, first, weight, self._chains.anchor)
        return self._leeway[1]

    def linear_form(self) -> LinearForm:
        return _linear_form(self._chains, self.relaxed)

    def arrays(self) -> dict[str, FloatArray]:
        """Return the constructor's arrays by name, read-only; a bound has shape (1 or N, 1 or D)."""
        return {name: v for name, v in self._chains._asdict().items() if isinstance(v, np.ndarray)}

    @property
    def step_hours(self) -> float:
        return self._chains.step_hours

    def __repr__(self) -> str:
        return f"StorageLoads({self.count} loads, {self.periods} periods)"


def _compact(bound: FloatArray) -> FloatArray:
    """Return a bound as a table, without the repeats of an array that was itself broadcast."""
    table = np.atleast_2d(bound)
    return table[tuple(slice(None) if stride else slice(1) for stride in table.strides)]


def _checked_chains(arrays: dict[str, FloatArray], step_hours: float, copy: bool) -> chain.Chains:
    bounds, scalars = list(arrays.values())[:4], list(arrays.values())[4:]
    try:
        count, periods = np.broadcast_shapes(
            (1, 1), *(b.shape for b in bounds), *((*s.shape, 1) for s in scalars)
        )
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InputError(
            f"the shapes do not fit: {shapes}. Bounds must broadcast to (loads, periods) and the rest to "
            "(loads,); write a bound for each load as bound[:, None]"
        ) from None
    if periods == 0 or not any(bound.ndim for bound in bounds):
        raise InputError("the number of periods is unknown: give at least one bound a value for each period")
    if not (isinstance(step_hours, int | float | np.number) and 0 < step_hours < np.inf):
        raise InputError(f"step_hours is {step_hours!r}; give a positive number")
    tables = [_compact(bound) for bound in bounds]
    columns = [np.broadcast_to(scalar, count) for scalar in scalars]
    largest = float(np.finfo(float).max)
    finite, efficiency = (-largest, largest, "finite"), (1e-6, 1, "above 0 and at most 1")
    ranges = [finite, finite, (-np.inf, largest, "finite or -inf"), (-largest, np.inf, "finite or inf")]
    ranges += [(0, 1, "from 0 to 1"), finite, efficiency, efficiency]
    for name, array, (least, most, rule) in zip(arrays, tables + columns, ranges, strict=True):
        if array.size and not (array.min() >= least and array.max() <= most):
            where = tuple(np.argwhere(~((array >= least) & (array <= most)))[0])
            raise InputError(f"{name} of load {where[0]} is {array[where]}; it must be {rule}")
    return chain.Chains._make(
        [*(frozen(a, copy) for a in tables + columns), float(step_hours), int(periods), 0.0]
    )


def _linear_form(c: chain.Chains, relaxed: bool) -> LinearForm:
    """Write the loads out, with a variable for the power and the state of each load and period."""
    count, periods = shape = len(c.retention), c.periods
    lo, hi, e_min, e_max = (np.broadcast_to(bound, shape).ravel() for bound in c[:4])
    a, b = np.repeat(c.charge_efficiency, periods), np.repeat(1 / c.discharge_efficiency, periods)
    start, kept = np.zeros(shape), np.zeros(shape)
    start[:, 0], kept[:, 1:] = c.retention * c.e_start, c.retention[:, None]
    size = count * periods
    identity, diagonal = sparse.eye_array(size), sparse.diags_array
    # The state is energy over the step, and stored = change @ state - start.
    change = identity - sparse.dia_array((np.roll(kept.ravel(), -1)[None], [-1]), shape=(size, size))
    level = start.ravel() / c.step_hours
    if relaxed:
        u_min, u_max = lo * np.where(lo > 0, a, b), hi * np.where(hi > 0, a, b)
        chord = np.divide(u_max - u_min, hi - lo, out=np.ones(size), where=hi > lo)
        matrix = sparse.block_array([[-diagonal(gain), change] for gain in (a, b, chord)])
        free = np.full(size, np.inf)
        row_lower = np.concatenate([-free, -free, level + u_min - chord * lo])
        row_upper = np.concatenate([level, level, free])
    else:
        gain = np.where(np.repeat(hi.reshape(shape).max(axis=1) > 0, periods), a, b)
        matrix, row_lower, row_upper = sparse.hstack([-diagonal(gain), change]), level, level
    total = sparse.csr_array(
        (np.ones(size), (np.arange(size) % periods, np.arange(size))), (periods, 2 * size)
    )
    lower, upper = np.concatenate([lo, e_min / c.step_hours]), np.concatenate([hi, e_max / c.step_hours])
    return LinearForm(total, sparse.csr_array(matrix), row_lower, row_upper, lower, upper)
