"""A single-period DC OPF written out plainly from a MATPOWER file, sharing no code with the package."""

import numpy as np
from matpowercaseframes import CaseFrames
from scipy import sparse
from scipy.optimize import linprog


def plain_cost(path, chords=2000):
    """Return the least cost, with angles as variables and each generator's range cut into even chords."""
    case = CaseFrames(str(path))
    bus, branch = case.bus, case.branch[case.branch.BR_STATUS > 0]
    running = (case.gen.GEN_STATUS > 0).to_numpy()
    gen, (c2, c1, c0) = case.gen[running], case.gencost.to_numpy()[running, 4:7].T
    row = {number: k for k, number in enumerate(bus.BUS_I)}

    def at(numbers):
        count = len(numbers)
        return sparse.csr_array(
            (np.ones(count), (range(count), [row[n] for n in numbers])), (count, len(bus))
        )

    incidence = at(branch.F_BUS) - at(branch.T_BUS)
    reactance = (branch.BR_X * branch.TAP.replace(0, 1)).to_numpy() / case.baseMVA
    low, high = gen.PMIN.to_numpy(), gen.PMAX.to_numpy()
    corners = np.linspace(low, high, chords + 1 if c2.any() else 2).T
    widths, slopes = np.diff(corners), c1[:, None] + c2[:, None] * (corners[:, 1:] + corners[:, :-1])
    supply = at(np.repeat(gen.GEN_BUS, widths.shape[1])).T
    rows = sparse.block_array(
        [[supply, -incidence.T, None], [None, -sparse.diags_array(reactance), incidence]]
    )
    right = np.concatenate([bus.PD + bus.GS - at(gen.GEN_BUS).T @ low, np.radians(branch.SHIFT)])
    bounds = [(0, width) for width in widths.ravel()]
    bounds += [(-limit, limit) for limit in branch.RATE_A.replace(0, np.inf)]
    bounds += [(0, 0) if kind == 3 else (None, None) for kind in bus.BUS_TYPE]
    costs = np.concatenate([slopes.ravel(), np.zeros(len(branch) + len(bus))])
    solved = linprog(costs, A_eq=rows, b_eq=right, bounds=bounds)
    assert solved.success
    return solved.fun + (c0 + c1 * low + c2 * low**2).sum()
