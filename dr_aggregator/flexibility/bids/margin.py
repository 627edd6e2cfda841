"""A set held back from its limits, as a reserve against what the model does not know."""

from numpy.typing import ArrayLike

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import Biddable, BidRows, RowHints


class WithMargin:
    """margin * centre + (1 - margin) * loads. It is for bidding: a split may use the whole set."""

    def __init__(self, loads: Biddable, centre: FloatArray, margin: float) -> None:
        self.periods = loads.periods
        self._loads, self._held, self._share = loads, margin * centre, 1 - margin

    def cheapest(self, prices: ArrayLike) -> FloatArray:
        return self._held + self._share * self._loads.cheapest(prices)

    def row_hints(self) -> RowHints:
        return self._loads.row_hints()

    def row_support(self, rows: BidRows) -> FloatArray:
        return rows.matrix() @ self._held + self._share * self._loads.row_support(rows)
