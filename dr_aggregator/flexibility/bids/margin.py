"""A set held back from its limits, as a reserve against what the model does not know."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dr_aggregator.flexibility.arrays import FloatArray, as_profiles
from dr_aggregator.flexibility.sets.interface import (
    BidRows,
    LinearForm,
    LoadSet,
    Responder,
    RowHints,
    Sharing,
)


class WithMargin:
    """margin * centre + (1 - margin) * loads, where the centre is the reference of `sharing`."""

    def __init__(self, loads: LoadSet, sharing: Sharing, margin: float) -> None:
        self.count, self.periods, self.relaxed = loads.count, loads.periods, loads.relaxed
        self._loads, self._margin = loads, margin
        self._held = margin * loads.responder(sharing).respond(np.zeros(self.periods)).total

    def support(self, directions: ArrayLike) -> FloatArray:
        rows = as_profiles("directions", directions, self.periods)
        return rows @ self._held + (1 - self._margin) * self._loads.support(rows)

    def cheapest(self, prices: ArrayLike) -> FloatArray:
        return self._held + (1 - self._margin) * self._loads.cheapest(prices)

    def row_hints(self) -> RowHints:
        return self._loads.row_hints()

    def row_support(self, rows: BidRows) -> FloatArray:
        return rows.matrix() @ self._held + (1 - self._margin) * self._loads.row_support(rows)

    def responder(self, sharing: Sharing) -> Responder:
        raise TypeError("a margin is for bidding; disaggregate on the full set, which can use the reserve")

    def linear_form(self) -> LinearForm:
        form = self._loads.linear_form()  # with one more variable, fixed at 1
        return replace(
            form,
            total=sparse.csr_array(sparse.hstack([(1 - self._margin) * form.total, self._held[:, None]])),
            matrix=sparse.csr_array(sparse.hstack([form.matrix, sparse.csr_array((len(form.row_lower), 1))])),
            lower=np.append(form.lower, 1.0),
            upper=np.append(form.upper, 1.0),
        )
