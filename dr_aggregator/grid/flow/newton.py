"""Newton's method on the power flow, in the angles and the logarithms of the voltages. All is per unit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.threads import helper, kernel
from dr_aggregator.grid.flow.elimination import Pattern, factorise, solve, solve_transposed

ComplexArray = NDArray[np.complex128]

# What is given at a node: both powers; active power and voltage; voltage and angle; nothing, without supply.
LOAD, HELD, SLACK, DEAD = range(4)

_MOST_ITERATIONS = 16
_LAST_STEP = 1e-8  # the error after it is about its square
_LONGEST_STEP = 0.5


class Equations(NamedTuple):
    """The power flows of D periods. Nodes go by their rank."""

    admittances: ComplexArray  # (D, positions), or one row for all periods
    kinds: np.ndarray  # (D, nodes)
    fed: ComplexArray  # (D, nodes): at any voltage
    consumed: ComplexArray  # (D, nodes): at 1 pu
    dependence: FloatArray  # (nodes, 4): its shares of constant impedance and current, in P and in Q


@helper
def _linearise(
    pattern: Pattern,
    equations: Equations,
    t: int,
    v: ComplexArray,
    blocks: FloatArray,
    x: FloatArray,
    lack: FloatArray,
) -> None:
    """Write the Jacobian to `blocks`, the mismatch to `x`, and what each node lacks in P to `lack`."""
    _, starts, columns, diagonal = pattern
    y = equations.admittances[min(t, len(equations.admittances) - 1)]
    for i in range(len(v)):
        kind, sent = equations.kinds[t, i], 0j
        active, reactive = 1.0 * (kind <= HELD), 1.0 * (kind == LOAD)
        for p in range(starts[i], starts[i + 1]):
            term = v[i] * (y[p] * v[columns[p]]).conjugate()
            sent += term
            blocks[p, 0], blocks[p, 1] = active * term.imag, active * term.real
            blocks[p, 2], blocks[p, 3] = -reactive * term.real, reactive * term.imag
        square, share, consumed = (
            v[i].real ** 2 + v[i].imag ** 2,
            equations.dependence[i],
            equations.consumed[t, i],
        )
        size = np.sqrt(square)
        mismatch = sent - equations.fed[t, i]
        lack[i] = mismatch.real + consumed.real * (1 + share[0] * (square - 1) + share[1] * (size - 1))
        x[i, 0] = active * lack[i]
        x[i, 1] = reactive * (
            mismatch.imag + consumed.imag * (1 + share[2] * (square - 1) + share[3] * (size - 1))
        )
        p = diagonal[i]
        blocks[p, 0] += 1 - active - active * sent.imag
        blocks[p, 1] += active * (sent.real + consumed.real * (2 * share[0] * square + share[1] * size))
        blocks[p, 2] += reactive * sent.real
        blocks[p, 3] += (
            1 - reactive + reactive * (sent.imag + consumed.imag * (2 * share[2] * square + share[3] * size))
        )


@kernel
def iterate(
    pattern: Pattern,
    equations: Equations,
    periods: np.ndarray,
    voltages: ComplexArray,
    factors: FloatArray,
    lack: FloatArray,
    solved: np.ndarray,
) -> None:
    """Go from `voltages` to the solution in these periods, and leave the factors of its Jacobian."""
    nodes = voltages.shape[1]
    x, at = np.empty((nodes, 2)), np.empty(nodes, np.int64)
    for t in periods:
        v, longest = voltages[t], np.inf
        for _ in range(_MOST_ITERATIONS):
            _linearise(pattern, equations, t, v, factors[t], x, lack[t])
            factorise(pattern, factors[t], at)
            if longest < _LAST_STEP:
                break
            solve(pattern, factors[t], x)
            longest = 0.0
            for i in range(nodes):
                size = abs(x[i, 0]) + abs(x[i, 1])
                longest = max(longest, size) if size < np.inf else np.inf
            if longest == np.inf:
                break
            share = min(1.0, _LONGEST_STEP / longest)
            for i in range(nodes):
                # The last two factors turn it by about that angle, and leave its magnitude as it is.
                half = 0.5 * share * x[i, 0]
                v[i] *= (1 - share * x[i, 1]) * complex(1 - half * half, -2 * half) * (1 / (1 + half * half))
        solved[t] = longest < _LAST_STEP


@kernel
def pull_back(pattern: Pattern, factors: FloatArray, periods: np.ndarray, slopes: FloatArray) -> None:
    """Turn slopes by angle and log voltage, (K, nodes, 2), into those by the P and Q that a node feeds in."""
    for k in range(len(periods)):
        solve_transposed(pattern, factors[periods[k]], slopes[k])
