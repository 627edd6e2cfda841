"""Where a net's buses are drawn: at their geodata, or else as a tree or by their distances in the net."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, shortest_path
from scipy.spatial.distance import cdist

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.results.drawing import Drawing

_LEAST_PLACED = 0.8  # the share of buses that need coordinates; the others are drawn at a neighbour
_LEAST_DISTINCT = 0.5  # the share of buses that need a place of their own
_MOST_LOOPS = 0.03  # for each bus; with more, a tree would be hidden by the branches that close them
_TALL = 1.5  # geodata this much taller than wide is turned to suit the page
_PIVOTS = 50
_MOST_RELAXED = 600  # buses; relaxing takes the distance of every pair
_RELAXATIONS = 100


class Tree(NamedTuple):
    """A spanning forest of shortest paths from the supply, by position in the drawing's buses."""

    order: np.ndarray  # depth first, so that each feeder's buses are adjacent
    parent: np.ndarray  # -1 for a root
    loops: int  # closed by the other branches


class Layout(NamedTuple):
    xy: FloatArray  # (buses, 2)
    kind: Literal["geodata", "turned", "tree", "mesh"]


def link_ends(drawing: Drawing) -> np.ndarray:
    """Return the positions of each link's buses, (2, links)."""
    return np.array([drawing.buses.index.get_indexer(drawing.links[end]) for end in ("start", "end")])


def _graph(drawing: Drawing) -> sparse.csr_array:
    start, end = link_ends(drawing)[:, drawing.links["closed"].to_numpy()].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(len(drawing.buses),) * 2)
    return graph + graph.T


def spanning_tree(drawing: Drawing) -> Tree:
    graph, size = _graph(drawing), len(drawing.buses)
    islands = connected_components(graph, directed=False)[1]
    candidates = np.concatenate([drawing.buses.index.get_indexer(drawing.external_grids), np.arange(size)])
    roots = candidates[np.sort(np.unique(islands[candidates], return_index=True)[1])].tolist()
    parent, weight = np.full(size, -1), np.ones(size, dtype=int)
    children: list[list[int]] = [[] for _ in range(size)]
    for root in roots:
        reached, before = breadth_first_order(graph, root)
        for bus in reached[:0:-1].tolist():
            parent[bus] = before[bus]
            weight[before[bus]] += weight[bus]
            children[before[bus]].append(bus)
    order, stack = [], roots[::-1]
    while stack:
        order.append(bus := stack.pop())
        stack += sorted(children[bus], key=lambda child: -weight[child])  # the trunk comes after its spurs
    return Tree(np.array(order), parent, sparse.triu(graph, 1).nnz - size + len(roots))


def lay_out(drawing: Drawing, tree: Tree) -> Layout:
    xy = drawing.buses[["x", "y"]].to_numpy(copy=True)
    known = xy[~np.isnan(xy[:, 0])]
    if len(known) >= _LEAST_PLACED * len(xy) and len(np.unique(known, axis=0)) > _LEAST_DISTINCT * len(xy):
        return _from_geodata(xy, tree)
    if tree.loops <= _MOST_LOOPS * len(xy):
        return Layout(_as_tree(tree), "tree")
    return Layout(_by_distances(_graph(drawing), tree), "mesh")


def _from_geodata(xy: FloatArray, tree: Tree) -> Layout:
    children = tree.order[tree.parent[tree.order] >= 0]
    pairs = np.column_stack([children, tree.parent[children]])
    for bus, neighbour in (*pairs, *pairs[::-1, ::-1]):  # outwards from the supply, then back towards it
        if np.isnan(xy[bus, 0]):
            xy[bus] = xy[neighbour]
    xy = np.where(np.isnan(xy), np.nanmin(xy, axis=0), xy)
    width, height = np.ptp(xy, axis=0)
    return Layout(xy[:, ::-1] * [-1, 1], "turned") if height > _TALL * width else Layout(xy, "geodata")


def _as_tree(tree: Tree) -> FloatArray:
    """Each branch is one step to the right. A trunk keeps its row, and each spur gets a new one."""
    xy, row = np.zeros((len(tree.order), 2)), 0
    has_children = set(tree.parent.tolist())
    for bus in tree.order:
        xy[bus] = xy[tree.parent[bus], 0] + 1 if tree.parent[bus] >= 0 else 0, -row
        row += bus not in has_children
    for bus in tree.order[::-1]:
        if (parent := tree.parent[bus]) >= 0:
            xy[parent, 1] = min(xy[parent, 1], xy[bus, 1])
    return xy


def _by_distances(graph: sparse.csr_array, tree: Tree) -> FloatArray:
    """Scale the distances to a few pivots into a plane, then relax a small net by stress majorisation."""
    size = len(tree.order)
    pivots = np.arange(size) if size <= _MOST_RELAXED else tree.order[:: size // _PIVOTS]
    hops = shortest_path(graph, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # islands lie side by side
    centred = hops**2 - (hops**2).mean(axis=0)
    axes, sizes, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    xy = axes[:, :2] * np.sqrt(sizes[:2])
    if size > _MOST_RELAXED:
        return xy
    turn = np.arange(size)
    xy += 0.01 * np.column_stack([np.cos(turn), np.sin(turn)])  # twins would never part
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / size)
    for _ in range(_RELAXATIONS):
        pull = weights * hops / np.maximum(cdist(xy, xy), 1e-9)
        xy = inverse @ (pull.sum(axis=1)[:, None] * xy - pull @ xy)
    return xy
