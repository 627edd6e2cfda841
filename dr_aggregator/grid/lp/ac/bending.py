"""The curvature that the tangents of the power flow leave out, for a solver of quadratic programs.

Without it, loads that answer prices would swing between the periods in which losses are low. It is a cost
of moving away from the tangents' point, so it vanishes at the optimum and need only be about right: it is
that of the DC flows in the branches' resistances. Voltages and currents bend as the losses do, in proportion
to their share of the price.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.flow.model import AcModel, summing
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.topology import Topology

_MOST_DIRECTIONS, _MOST_ROWS = 400, 3000
_LEAST_GAIN = 0.1  # by which the loads undo a move of their own, through the prices that it changes
_SAFETY = 1.2  # low voltages make the losses bend more, and too little curvature is worse than too much


class Bend(NamedTuple):
    """The cost sum(stiffness × (directions @ (draw − draw_mw)[period])²) / 2, and the like for each unit."""

    periods: np.ndarray  # (K,)
    directions: FloatArray  # (K, sites)
    stiffness: FloatArray  # (K,), in currency/MW²h
    draw_mw: FloatArray  # (D, sites)
    unit_stiffness: FloatArray  # (D, units)
    output_mw: FloatArray

    def matrix(self) -> sparse.csr_array:
        """Return the directions as rows over all draws, period by period."""
        count, sites = self.directions.shape
        columns = self.periods[:, None] * sites + np.arange(sites)
        return sparse.csr_array(
            (self.directions.ravel(), columns.ravel(), sites * np.arange(count + 1)),
            (count, self.draw_mw.size),
        )


class Bending:
    """The main directions in which the sites' draws bend the losses, and how much each unit does."""

    def __init__(self, model: AcModel, site_nodes: np.ndarray, mvar_per_mw: FloatArray) -> None:
        self._model, self._site_nodes, self._mva_per_mw = model, site_nodes, np.hypot(1, mvar_per_mw)
        self._known: dict[frozenset[int], tuple[FloatArray, FloatArray, FloatArray]] = {}

    def around(self, horizon: Horizon, power_mw: FloatArray, prices: FloatArray, slopes: FloatArray) -> Bend:
        """Return what matters at these prices, to sites whose draws fall by `slopes` with their own price."""
        output_mw, draw_mw = np.hsplit(power_mw, [len(horizon.is_grid)])
        prices, by_unit = prices.clip(0), np.empty(output_mw.shape)
        stiffness, gains = np.empty((2, len(prices), min(len(self._site_nodes), _MOST_DIRECTIONS)))
        for topology, mask in horizon.topologies.items():
            vectors, sizes, unit_sizes = self._of(topology.out)
            squares = np.square(vectors).T
            stiffness[mask] = (prices[mask] @ squares) * sizes
            gains[mask] = stiffness[mask] * (slopes[mask] @ squares)
            by_unit[mask] = prices[mask].mean(axis=1, keepdims=True) * unit_sizes
        least = np.sort(gains, axis=None)[-_MOST_ROWS] if gains.size > _MOST_ROWS else 0.0
        periods, kept = np.nonzero(gains > max(least, _LEAST_GAIN))
        directions = np.empty((len(kept), len(self._site_nodes)))
        for topology, mask in horizon.topologies.items():
            directions[mask[periods]] = self._of(topology.out)[0][kept[mask[periods]]]
        return Bend(periods, directions, stiffness[periods, kept], draw_mw, by_unit, output_mw)

    def _of(self, out: frozenset[int]) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the directions, their curvatures and those of the units, with these branches out."""
        if out not in self._known:
            model, network = self._model, self._model.network
            unit_nodes, on = model.order[model.unit_nodes], network.branches.in_service.copy()
            on[list(out)] = False
            topology = Topology(
                network.branches, on, np.bincount(unit_nodes, model.is_slack, network.size).astype(float)
            )
            weights = np.sqrt(2 * _SAFETY * model.resistances_pu / model.base_mva)

            def roots(nodes: np.ndarray) -> FloatArray:
                return weights * (
                    topology.flows(summing(nodes, network.size).toarray()) - topology.loop_flows
                )

            free = (
                np.array([unit.min_mw < unit.max_mw and not unit.must_take for unit in network.units])
                & ~model.is_slack
            )
            by_unit, unit_sizes = roots(unit_nodes[free]), np.zeros(len(free))
            unit_sizes[free] = np.abs(by_unit @ by_unit.T).sum(axis=1)  # no direction bends more
            self._known[out] = (
                *_main_directions(self._mva_per_mw[:, None] * roots(self._site_nodes)),
                unit_sizes,
            )
        return self._known[out]


def _main_directions(roots: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvectors of roots @ roots.T, as rows, that have the greatest eigenvalues, and those."""
    basis = np.eye(len(roots), min(len(roots), _MOST_DIRECTIONS))
    if len(roots) > _MOST_DIRECTIONS:
        basis = np.random.default_rng(0).normal(size=basis.shape)
        for _ in range(3):
            basis = np.linalg.qr(roots @ (roots.T @ basis))[0]
    reduced = basis.T @ roots
    sizes, vectors = np.linalg.eigh(reduced @ reduced.T)
    return (basis @ vectors).T, sizes.clip(0)
