"""What the AC power flow needs to know of a net, whatever its power. Nodes go by their rank."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.faults import ZIP_FIELDS, check_for_ac
from dr_aggregator.grid.flow.elimination import find_pattern
from dr_aggregator.grid.flow.newton import DEAD, HELD, LOAD, SLACK, ComplexArray
from dr_aggregator.grid.flow.taps import Taps
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.internals import ac_model
from dr_aggregator.grid.network import Network, without_injections
from dr_aggregator.grid.reactive import Reactive
from dr_aggregator.grid.units import column, in_service

# The windings whose rated current sets a branch's loading, at its start and at its end.
_WINDINGS = {
    "trafo": ("hv", "lv"),
    "trafo3w_hv": ("hv", ""),
    "trafo3w_mv": ("", "mv"),
    "trafo3w_lv": ("", "lv"),
}


class AcModel:
    """It has the nodes and branches of `network`, with pandapower's own admittances."""

    def __init__(self, network: Network) -> None:
        net, branches = network.net, network.branches
        check_for_ac(net, network.nodes)
        if "svc" in net and len(svcs := in_service(net.svc)):
            raise InputError(
                f'svc {svcs.index[0]}: network = "ac" does not model it; replace it with a gen of 0 MW'
            )
        model = ac_model(without_injections(net))
        self.network, self.base_mva, self.reactive = network, model.base_mva, Reactive(network)
        on = branches.in_service
        self.pattern = find_pattern(network.size, branches.start[on], branches.end[on])
        self.rank, self.order = self.pattern.rank, np.argsort(self.pattern.rank)
        self.ends = self.rank[np.where(on, [branches.start, branches.end], 0)]  # (2, branches)
        self.taps = Taps(network, self.rank)
        self._admittances = model.admittances
        self.resistances_pu = model.resistances_pu.clip(0)
        at = self.pattern.positions(self.ends[[0, 0, 1, 1]].ravel(), self.ends[[0, 1, 0, 1]].ravel())
        self._assembly = summing(at, len(self.pattern.columns))
        self._shunts = np.zeros(len(self.pattern.columns), complex)
        self._shunts[self.pattern.diagonal] = model.shunts_mva[self.order] / self.base_mva
        self.shunt_mw = model.shunts_mva.real[self.order]  # at 1 pu, which the OPF counts as demand
        self._fixed_mva = (network.fixed_mw - model.shunts_mva.real + 1j * model.demand_mvar)[self.order]
        self.mw_per_current = self.base_mva * _rated_over_base(network, model.base_kv[self.order][self.ends])
        self.dependence = _dependence(network)[self.order]

        self.set_pu, self.angles_rad = model.set_pu[self.order], model.angles_rad[self.order]
        self.unit_nodes = self.rank[network.unit_arrays.nodes]
        self._holds = network.unit_arrays.holds_voltage
        self.is_slack = network.slack_units(network.islands, np.ones(len(network.units), bool))
        # DC lines and extended wards hold a voltage too, and are never out.
        self._always_held = model.holders[self.order] > np.bincount(
            self.unit_nodes, self._holds, network.size
        )

    def admittances(self, on: np.ndarray, taps: FloatArray) -> ComplexArray:
        """Return each branch's y_ff, y_ft, y_tf and y_tt, (K, 4, branches), for K states."""
        return self.taps.applied(self._admittances, taps) * on[:, None]

    def assembled(self, admittances: ComplexArray) -> ComplexArray:
        """Return the admittance matrices, (K, positions of the pattern)."""
        return np.ascontiguousarray(admittances.reshape(len(admittances), -1) @ self._assembly + self._shunts)

    def consumed_mva(self, horizon: Horizon) -> ComplexArray:
        """Return the fixed demand, (D, nodes)."""
        network, size = self.network, self.network.size
        loads = horizon.load_mw + 1j * self.reactive.of_loads(horizon)
        total = self._fixed_mva + loads @ summing(self.rank[network.loads.node], size)
        if network.storages.index:
            storages = horizon.storage_mw + 1j * self.reactive.storage_mvar
            total += storages @ summing(self.rank[network.storages.node], size)
        return total

    def roles(self, islands: np.ndarray, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's kind, and which units take up the losses, for one period."""
        slack = self.network.slack_units(islands[self.rank], running)
        holds, island = self._holds & running, islands[self.unit_nodes]
        kinds = np.where(self._always_held, HELD, LOAD).astype(np.int8)
        kinds[self.unit_nodes[holds]] = HELD
        kinds[self.unit_nodes[slack]] = SLACK
        kinds[~np.isin(islands, island[slack])] = DEAD
        return kinds, slack


def summing(places: np.ndarray, size: int) -> sparse.csr_array:
    """Return the matrix M for which values @ M has the sum of the values at each place."""
    return sparse.csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), (len(places), size))


def _rated_over_base(network: Network, base_kv: FloatArray) -> FloatArray:
    """Return the voltage at which each end's rating holds, in pu of its node's; 0 for an end without one."""
    rated_kv = np.array([base_kv[0], base_kv[0]])
    for k, (kind, index) in enumerate(network.branches.elements):
        if kind in _WINDINGS:
            row: Any = network.net[kind.partition("_")[0]].loc[index]
            rated_kv[:, k] = [row[f"vn_{side}_kv"] if side else 0.0 for side in _WINDINGS[kind]]
        elif kind != "line":
            rated_kv[:, k] = base_kv[:, k]
    return np.where(network.branches.in_service, rated_kv / base_kv, 0.0)


def _dependence(network: Network) -> FloatArray:
    """pandapower gives all the power at a node the plain mean of its loads' voltage dependence."""
    loads = in_service(network.net.load)
    shares = pd.DataFrame({field: column(loads, field, 0.0) / 100 for field in ZIP_FIELDS}, loads.index)
    means = shares.groupby(loads.bus.map(network.nodes).fillna(-1).astype(int)).mean()
    return np.ascontiguousarray(means.reindex(range(network.size), fill_value=0.0).to_numpy(dtype=float))
