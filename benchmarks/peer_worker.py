"""PyFlexAD's side of the comparison. Its vertex LP goes to HiGHS, which needs no licence."""

import sys
import time

import numpy as np
from pyflexad.math.signal_vectors import SignalVectors
from pyflexad.parameters.general_parameters import GeneralParameters
from pyflexad.physical.energy_storage import EnergyStorage
from pyflexad.utils.algorithms import Algorithms
from pyflexad.virtual.aggregator import Aggregator
from scipy.optimize import linprog


def solve(given: dict[str, np.ndarray], count: int, vertices: int) -> np.ndarray:
    periods = len(given["prices"])
    fields = {"x_lower": "p_min", "x_upper": "p_max", "s_lower": "e_min", "s_upper": "e_max"}
    fields |= {"s_initial": "e_start", "alpha": "retention"}
    devices = []
    for i in range(count):
        values = {theirs: given[ours][i] for theirs, ours in fields.items()}
        # Its tolerance of 1e-15 can miss a bound that is only just reachable.
        values["s_lower"] = values["s_lower"] - 1e-9
        devices.append(
            EnergyStorage(str(i), GeneralParameters(**values, d=periods, dt=0.25), np.zeros(periods))
        )
    aggregator = Aggregator.from_physical(devices, Algorithms.IABVG_JIT, SignalVectors.new(periods, vertices))
    costs = aggregator.get_vertices() @ given["prices"]
    aggregator.disaggregate(linprog(costs, A_eq=np.ones((1, len(costs))), b_eq=[1], method="highs").x)
    return np.array([item.get_load_profile() for item in aggregator.get_items()])


if __name__ == "__main__":
    np.random.seed(0)  # noqa: NPY002 - PyFlexAD draws from the global generator
    arrays = dict(np.load(sys.argv[1]))
    solve(arrays, 1, 200)  # compiles
    began = time.perf_counter()
    profiles = solve(arrays, len(arrays["retention"]), len(arrays["prices"]) ** 2)
    np.savez(sys.argv[2], seconds=time.perf_counter() - began, profiles=profiles)
