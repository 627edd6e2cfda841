"""LU factors of sparse matrices of 2 × 2 blocks that all have the pattern of one net.

The order of elimination is found once, and a feeder's factors then take a few microseconds. SuperLU would
analyse the pattern anew for each period and each iteration, which takes a hundred times as long.
"""

import heapq
from typing import NamedTuple

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.threads import helper


class Pattern(NamedTuple):
    """The blocks of the factors, by row. Rows and columns go by their rank in the order of elimination."""

    rank: np.ndarray  # of each node
    starts: np.ndarray
    columns: np.ndarray  # rising within a row
    diagonal: np.ndarray  # the position of each row's own block

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        size = len(self.rank)
        keys = np.repeat(np.arange(size), np.diff(self.starts)) * size + self.columns
        return keys.searchsorted(rows * size + columns)


def find_pattern(nodes: int, start: np.ndarray, end: np.ndarray) -> Pattern:
    """Eliminate the node with the fewest neighbours first, which leaves a radial net without any fill."""
    neighbours: list[set[int]] = [set() for _ in range(nodes)]
    for a, b in zip(start.tolist(), end.tolist(), strict=True):
        if a != b:
            neighbours[a].add(b)
            neighbours[b].add(a)
    queue = sorted((len(near), node) for node, near in enumerate(neighbours))
    rank, pairs, done = np.full(nodes, -1), [], 0
    while queue:
        degree, node = heapq.heappop(queue)
        if rank[node] >= 0 or degree != len(near := neighbours[node]):
            continue
        rank[node], done = done, done + 1
        pairs.append((node, node))
        for other in near:
            pairs += [(node, other), (other, node)]
            neighbours[other] = (neighbours[other] | near) - {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    rows, columns = np.divmod(np.sort(rank[np.array(pairs)] @ [nodes, 1]), nodes)
    return Pattern(rank, rows.searchsorted(np.arange(nodes + 1)), columns, np.flatnonzero(rows == columns))


@helper
def factorise(pattern: Pattern, blocks: FloatArray, at: np.ndarray) -> None:
    """Overwrite `blocks`, (positions, 4), with L, U and the inverse of U's diagonal. `at` is scratch."""
    _, starts, columns, diagonal = pattern
    for i in range(len(diagonal)):
        for p in range(starts[i], starts[i + 1]):
            at[columns[p]] = p
        for p in range(starts[i], diagonal[i]):
            k = columns[p]
            q = diagonal[k]
            a = blocks[p, 0] * blocks[q, 0] + blocks[p, 1] * blocks[q, 2]
            b = blocks[p, 0] * blocks[q, 1] + blocks[p, 1] * blocks[q, 3]
            c = blocks[p, 2] * blocks[q, 0] + blocks[p, 3] * blocks[q, 2]
            d = blocks[p, 2] * blocks[q, 1] + blocks[p, 3] * blocks[q, 3]
            blocks[p, 0], blocks[p, 1], blocks[p, 2], blocks[p, 3] = a, b, c, d
            for q in range(diagonal[k] + 1, starts[k + 1]):
                r = at[columns[q]]
                blocks[r, 0] -= a * blocks[q, 0] + b * blocks[q, 2]
                blocks[r, 1] -= a * blocks[q, 1] + b * blocks[q, 3]
                blocks[r, 2] -= c * blocks[q, 0] + d * blocks[q, 2]
                blocks[r, 3] -= c * blocks[q, 1] + d * blocks[q, 3]
        p = diagonal[i]
        a, b, c, d = blocks[p, 0], blocks[p, 1], blocks[p, 2], blocks[p, 3]
        scale = 1.0 / (a * d - b * c)
        blocks[p, 0], blocks[p, 1], blocks[p, 2], blocks[p, 3] = d * scale, -b * scale, -c * scale, a * scale


@helper
def solve(pattern: Pattern, factors: FloatArray, x: FloatArray) -> None:
    """Overwrite the right-hand side x, (nodes, 2), with the solution."""
    _, starts, columns, diagonal = pattern
    for i in range(len(diagonal)):
        for p in range(starts[i], diagonal[i]):
            k = columns[p]
            x[i, 0] -= factors[p, 0] * x[k, 0] + factors[p, 1] * x[k, 1]
            x[i, 1] -= factors[p, 2] * x[k, 0] + factors[p, 3] * x[k, 1]
    for i in range(len(diagonal) - 1, -1, -1):
        u, v = x[i, 0], x[i, 1]
        for p in range(diagonal[i] + 1, starts[i + 1]):
            k = columns[p]
            u -= factors[p, 0] * x[k, 0] + factors[p, 1] * x[k, 1]
            v -= factors[p, 2] * x[k, 0] + factors[p, 3] * x[k, 1]
        p = diagonal[i]
        x[i, 0], x[i, 1] = factors[p, 0] * u + factors[p, 1] * v, factors[p, 2] * u + factors[p, 3] * v


@helper
def solve_transposed(pattern: Pattern, factors: FloatArray, x: FloatArray) -> None:
    _, starts, columns, diagonal = pattern
    for i in range(len(diagonal)):
        p = diagonal[i]
        u = factors[p, 0] * x[i, 0] + factors[p, 2] * x[i, 1]
        v = factors[p, 1] * x[i, 0] + factors[p, 3] * x[i, 1]
        x[i, 0], x[i, 1] = u, v
        for p in range(diagonal[i] + 1, starts[i + 1]):
            k = columns[p]
            x[k, 0] -= factors[p, 0] * u + factors[p, 2] * v
            x[k, 1] -= factors[p, 1] * u + factors[p, 3] * v
    for i in range(len(diagonal) - 1, -1, -1):
        u, v = x[i, 0], x[i, 1]
        for p in range(starts[i], diagonal[i]):
            k = columns[p]
            x[k, 0] -= factors[p, 0] * u + factors[p, 2] * v
            x[k, 1] -= factors[p, 1] * u + factors[p, 3] * v
