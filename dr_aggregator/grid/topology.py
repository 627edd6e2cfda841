"""DC power flow on one state of the branches, and its sensitivities to the power at each node."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.units import Element


@dataclass(frozen=True, eq=False)
class Branches:
    """Each branch carries mw_per_rad × (angle[start] − angle[end] − shift_rad) from start to end."""

    elements: tuple[Element, ...]
    start: np.ndarray
    end: np.ndarray
    in_service: NDArray[np.bool_]
    mw_per_rad: FloatArray
    shift_rad: FloatArray
    rating_mw: FloatArray
    limit_mw: FloatArray


def label_islands(nodes: int, branches: Branches, on: NDArray[np.bool_]) -> np.ndarray:
    """Return the number of each node's island."""
    links = (np.ones(on.sum()), (branches.start[on], branches.end[on]))
    return connected_components(sparse.csr_array(links, shape=(nodes, nodes)), directed=False)[1]


class Topology:
    """The branches that are `on`. An island's imbalance falls on its nodes in proportion to `weights`."""

    def __init__(self, branches: Branches, on: NDArray[np.bool_], weights: FloatArray) -> None:
        nodes = len(weights)
        self.out = frozenset(np.flatnonzero(branches.in_service & ~on).tolist())
        self.islands = label_islands(nodes, branches, on)
        references = np.unique(self.islands, return_index=True)[1]
        self.members = (self.islands == np.arange(len(references))[:, None]).astype(float)
        weights = np.where((self.members @ weights > 0)[self.islands], weights, 1.0)
        self._shares = self.members * weights / (self.members @ weights)[:, None]

        rows = np.flatnonzero(on)
        ends = np.concatenate([branches.start[rows], branches.end[rows]])
        signs = np.repeat([1.0, -1.0], len(rows))
        incidence = sparse.csr_array((signs, (np.tile(rows, 2), ends)), shape=(len(on), nodes))
        self._flow_per_angle = sparse.csr_array(incidence.multiply(branches.mw_per_rad[:, None]))
        # Tying one node of each island to ground fixes its angle at 0 for any balanced injection.
        ground = np.zeros(nodes)
        ground[references] = np.abs(branches.mw_per_rad).max(initial=1.0)
        try:
            self._factors = splu((incidence.T @ self._flow_per_angle + sparse.diags_array(ground)).tocsc())
        except RuntimeError:
            raise InputError("the net has no unique DC flows: negative reactances cancel others") from None
        shifted = on * branches.mw_per_rad * branches.shift_rad
        self.loop_flows = self._flow_per_angle @ self._factors.solve(incidence.T @ shifted) - shifted

    def flows(self, injections: FloatArray) -> FloatArray:
        """Return the branch flows, (D, branches), for injections of shape (D, nodes). MW."""
        balanced = injections - (injections @ self.members.T) @ self._shares
        return (self._flow_per_angle @ self._factors.solve(balanced.T)).T + self.loop_flows

    def shift_factors(self, branch: int) -> FloatArray:
        """Return the branch's flow for each MW injected at each node."""
        factors = self._factors.solve(self._flow_per_angle[[branch]].toarray()[0])
        factors -= (self._shares @ factors)[self.islands]
        return np.where(np.abs(factors) > 1e-9, factors, 0.0)
