"""A net's AC model, once it has proved to agree with pandapower's own power flow."""

from weakref import WeakKeyDictionary, proxy

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.grid.ac import AcCheck
from dr_aggregator.grid.conditions import Conditions
from dr_aggregator.grid.flow.model import AcModel
from dr_aggregator.grid.flow.power_flow import PowerFlow
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.units import set_points

_AGREE_PU = 1e-5
_MODELS: WeakKeyDictionary[Network, AcModel] = WeakKeyDictionary()
# What runpp takes from `user_pf_options` and our power flow does not, with the value that ours has.
_OPTIONS = {
    "enforce_q_lims": False,
    "distributed_slack": False,
    "trafo_loading": "current",
    "tdpf": False,
    "consider_line_temperature": False,
}


def checked_model(network: Network) -> AcModel:
    """Return the model, which is built once for each network."""
    if network not in _MODELS:
        for name, value in _OPTIONS.items():
            if (given := network.net.user_pf_options.get(name, value)) != value:
                raise InputError(
                    f'the net\'s user_pf_options have {name} = {given!r}, which network = "ac" '
                    "does not model; remove it"
                )
        model = AcModel(proxy(network))
        _compare(network, model)
        _MODELS[network] = model
    return _MODELS[network]


def _compare(network: Network, model: AcModel) -> None:
    """Solve the net as it stands in both ways. If either finds no solution, there is nothing to compare."""
    horizon = Horizon(network, Conditions([1.0]), warns=False)
    output_mw = np.where(horizon.must_take, horizon.max_mw[0], 0.0)
    for index, mw in zip(network.net.gen.index, set_points(network.net, "gen"), strict=True):
        if ("gen", index) in network.unit_arrays.positions:
            output_mw[network.unit_arrays.positions["gen", index]] = mw
    theirs = AcCheck(network, []).run(horizon, output_mw, np.empty(0))
    ours = PowerFlow(model, horizon, np.empty(0, int), np.empty(0), model.taps.first)
    ours.solve(output_mw[None])
    if theirs.converged and ours.solvable[0] == 1:
        buses = list(network.nodes)
        errors_pu = np.abs(
            ours.vm_pu[0, model.rank[list(network.nodes.values())]] - theirs.vm_pu[buses].to_numpy()
        )
        # Controllers may stop anywhere within their band.
        if np.nanmax(errors_pu) > _AGREE_PU and not model.taps.count:
            raise InputError(
                f'network = "ac" cannot model this net: at bus {buses[np.nanargmax(errors_pu)]} its power '
                f"flow is {np.nanmax(errors_pu):.2g} pu from pandapower's. Remove the net's "
                'user_pf_options, or use network = "dc"'
            )
