"""Random fleets, and their sets written out as a plain LP."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def random_fleet(seed, count, periods, retention=None, lossy=False):
    """Return StorageLoads' arguments: bounds of every awkward width around a feasible path."""
    rng = np.random.default_rng(seed)
    shape = (count, periods)
    step = rng.choice([0.25, 1.0])
    alpha = (
        rng.choice([0.0, 0.05, 0.5, 0.9, 0.97, 1.0, 1.0], count)
        if retention is None
        else np.full(count, retention)
    )
    charge, discharge = rng.uniform(0.7, 1, (2, count)) if lossy else np.ones((2, count))
    path = rng.uniform(-1, 2, shape)
    start = rng.uniform(-1, 1, count)
    fleet = {"retention": alpha, "e_start": start, "step_hours": step}
    fleet |= {"charge_efficiency": charge, "discharge_efficiency": discharge}
    energy = states(fleet, path)

    def widths(*choices):
        return rng.choice(choices, shape) * rng.uniform(0.1, 1, shape)

    return fleet | {
        "p_min": path - widths(0, 1, 3),
        "p_max": path + widths(0, 1, 3),
        "e_min": energy - widths(0, 1, 4, np.inf, np.inf),
        "e_max": energy + widths(0, 1, 4, np.inf, np.inf),
    }


def states(fleet, profiles):
    energy, out = fleet["e_start"], []
    for p in profiles.T:
        stored = np.where(p > 0, p * fleet["charge_efficiency"], p / fleet["discharge_efficiency"])
        energy = fleet["retention"] * energy + fleet["step_hours"] * stored
        out.append(energy)
    return np.array(out).T


def violation(fleet, profiles):
    energy = states(fleet, profiles)
    return np.max(
        [
            fleet["p_min"] - profiles,
            profiles - fleet["p_max"],
            fleet["e_min"] - energy,
            energy - fleet["e_max"],
        ]
    )


def lp_support(fleet, direction):
    """Each period mixes three operating points: the least power, idle (if allowed), and the most."""
    count, periods = fleet["p_min"].shape
    value = 0.0
    for i in range(count):
        lo, hi = fleet["p_min"][i], fleet["p_max"][i]
        powers = [lo, np.clip(0, lo, hi), hi]
        gains = [
            np.where(p > 0, p * fleet["charge_efficiency"][i], p / fleet["discharge_efficiency"][i])
            for p in powers
        ]
        eye = sparse.eye(periods)
        change = eye - fleet["retention"][i] * sparse.eye(periods, k=-1)
        rows = sparse.bmat(
            [[eye, eye, eye, None], [*(-fleet["step_hours"] * sparse.diags(g) for g in gains), change]]
        )
        right = np.r_[np.ones(periods), fleet["retention"][i] * fleet["e_start"][i], np.zeros(periods - 1)]
        cost = np.concatenate([-direction * p for p in powers] + [np.zeros(periods)])
        bounds = [(0, 1)] * (3 * periods) + list(zip(fleet["e_min"][i], fleet["e_max"][i], strict=True))
        tight = {
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
            "presolve": False,
        }
        result = linprog(cost, A_eq=rows, b_eq=right, bounds=bounds, options=tight)
        assert result.status == 0, result.message
        value -= result.fun
    return value
