"""Exact vertices, Minkowski sums and volumes. Their cost grows exponentially with the dimension."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from dr_aggregator.flexibility.sets.interface import LoadSet
from dr_aggregator.flexibility.sets.polytope import Polytope

_MOST_FOR_SUM = 6
_MOST_FOR_VOLUME = 8
_ON_FACET = 1e-9  # in a frame, where the set is about 1 wide


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates z, with x = centre + z @ edges, in which a set is about equally wide in all directions."""

    centre: FloatArray  # (D,), strictly inside unless the set is flat
    edges: FloatArray  # (dimension of the set, D)
    flat: FloatArray  # (D - dimension, D): directions in which the set has no width

    def rows(self, polytope: Polytope) -> tuple[FloatArray, FloatArray]:
        """Return the rows, of length 1, and right-hand sides in z of a polytope that is not flat."""
        binding = np.isfinite(polytope.b) & polytope.A.any(axis=1)
        A, b = polytope.A[binding], polytope.b[binding]
        lengths = np.linalg.norm(A @ self.edges.T, axis=1)
        return A @ self.edges.T / lengths[:, None], (b - A @ self.centre) / lengths


def frame_of(loads: LoadSet) -> Frame:
    """Find a set's frame: each edge goes as far as it can at right angles to those before it."""
    first = loads.cheapest(np.ones(loads.periods))
    edges, flat, rest, size = [], [], np.eye(loads.periods), np.abs(first).max()
    while len(rest):
        direction = rest[0]
        ends = np.array([loads.cheapest(direction), loads.cheapest(-direction)])
        size = max(size, np.abs(ends).max())
        edge = (ends - first)[np.abs((ends - first) @ direction).argmax()]
        if abs(edge @ direction) > 1e-11 * size:
            edges.append(edge)
            rest = np.linalg.qr((rest @ edge)[:, None], mode="complete")[0].T[1:] @ rest
        else:
            flat.append(direction)
            rest = rest[1:]
    spans = np.reshape(edges, (-1, loads.periods))
    return Frame(first + spans.sum(axis=0) / (len(spans) + 1), spans, np.reshape(flat, (-1, loads.periods)))


def exact_sum(parts: Iterable[LoadSet | Polytope]) -> Polytope:
    """Return the Minkowski sum of whatever `Aggregation` takes, a row for each facet. Up to 6 dimensions.

    The hull of known vertices of the sum grows until the sum reaches beyond none of its facets.
    """
    loads = Aggregation(parts)
    frame = frame_of(loads)
    dimension = len(frame.edges)
    if dimension > _MOST_FOR_SUM:
        raise InputError(
            f"the sum has {dimension} dimensions and exact_sum stops at {_MOST_FOR_SUM}; use outer_sum"
        )
    to_frame = np.linalg.pinv(frame.edges)
    normals = np.vstack([np.eye(dimension), -np.eye(dimension)])
    points = np.vstack([np.zeros(dimension), np.eye(dimension)]) - 1 / (dimension + 1)
    while dimension > 1:
        normals, offsets = _facets(points)
        rows = normals @ to_frame.T
        beyond = loads.support(rows) - rows @ frame.centre > offsets + _ON_FACET
        if not beyond.any():
            break
        found = (np.array([loads.cheapest(-row) for row in rows[beyond]]) - frame.centre) @ to_frame
        points = np.vstack([points, found[_distinct(found)]])
    rows = np.vstack([normals @ to_frame.T, frame.flat, -frame.flat])
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    rows[np.abs(rows) < 1e-12] = 0.0
    return Polytope(rows, loads.support(rows))


def _distinct(rows: FloatArray) -> np.ndarray:
    return np.unique(rows.round(10) + 0.0, axis=0, return_index=True)[1]


def _facets(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    try:
        # Many vertices share each facet; merging at a stated precision keeps Qhull from splitting hairs.
        planes = ConvexHull(points, qhull_options="C-1e-11 Q12").equations
    except QhullError as error:
        raise RunError(f"Qhull could not find the facets of the sum: {str(error).splitlines()[0]}") from None
    planes = planes[_distinct(planes)]
    return planes[:, :-1], -planes[:, -1]


def exact_volume(polytope: Polytope) -> float:
    """Return the volume of a non-empty, bounded polytope of up to 8 dimensions; a flat one has none."""
    frame = frame_of(PolytopeLoads([polytope]))
    if len(frame.flat):
        return 0.0
    if polytope.periods > _MOST_FOR_VOLUME:
        raise InputError(
            f"the polytope has {polytope.periods} dimensions and exact_volume stops at {_MOST_FOR_VOLUME}; "
            "use estimate_volume"
        )
    if polytope.periods == 1:
        return float(polytope.support([[1.0], [-1.0]]).sum())
    A, b = frame.rows(polytope)
    try:
        corners = HalfspaceIntersection(
            np.column_stack([A, -b]), np.zeros(polytope.periods), qhull_options="C-1e-11 Q12"
        )
    except QhullError as error:
        raise RunError(f"Qhull could not find the vertices: {str(error).splitlines()[0]}") from None
    return _sum_of_pyramids(A, b[:, None] - A @ corners.intersections.T) * abs(
        float(np.linalg.det(frame.edges))
    )


def _sum_of_pyramids(A: FloatArray, room: FloatArray) -> float:
    """Return the volume from each row's distance to each vertex, (rows, vertices).

    A face is the union of the pyramids from one of its vertices over its facets. Faces are held as bit sets
    of vertices, so nothing is triangulated and a vertex on many rows needs no special care.
    """
    on_row = [
        int.from_bytes(np.packbits(row <= _ON_FACET, bitorder="little").tobytes(), "little") for row in room
    ]
    known: dict[int, float] = {}

    def volume(face: int, dimension: int, along: FloatArray, rows: Iterable[int]) -> float:
        cuts = {cut: row for row in rows if (cut := face & on_row[row]) and cut != face}
        facets: list[int] = []
        for cut in sorted(cuts, key=int.bit_count, reverse=True):
            if all(cut & facet != cut for facet in facets):
                facets.append(cut)
        apex, total = face.bit_length() - 1, 0.0
        for facet in facets:
            if not facet >> apex:
                normal = along @ A[cuts[facet]]
                square = normal @ normal
                if dimension > 1 and facet not in known:
                    within = along - np.outer(normal, normal / square)
                    known[facet] = volume(facet, dimension - 1, within, [cuts[other] for other in facets])
                height = room[cuts[facet], apex] / np.sqrt(square)
                total += height * (known[facet] if dimension > 1 else 1.0)
        return total / dimension

    everything = (1 << room.shape[1]) - 1
    return float(volume(everything, A.shape[1], np.eye(A.shape[1]), range(len(A))))
