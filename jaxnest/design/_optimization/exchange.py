"""Exchange moves: one point of a design leaves its cluster and joins another.

Good designs repeat a few points. A gradient finds where the clusters lie, but it cannot change how
many points each one has, since a point would have to cross the poor ground between them.
"""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
from scipy.sparse import csgraph

from jaxnest._trees import PyTree, unflattened

NEAR = 0.025  # of each coordinate's scale: points that are this close count as one
_MAX_NUMBERS = 512  # in a design; a larger one is taken to be a network's weights


def exchanges(design: PyTree, scale: np.ndarray) -> list[PyTree]:
    """Returns the designs that are one move away. `scale` is that of the flattened design."""
    flat, found = flat_on_host(design), []
    for places in _point_sets(design) if flat.size <= _MAX_NUMBERS else ():
        points = flat[places] / scale[places]
        distances = np.abs(points[:, None] - points[None]).max(2)
        count, labels = csgraph.connected_components(distances < NEAR, directed=False)
        if count == len(points):  # nothing is repeated
            continue
        clusters = [np.flatnonzero(labels == label) for label in range(count)]
        for source, target in itertools.permutations(clusters, 2):
            leaving = source[distances[source][:, source].sum(1).argmax()]  # its outermost point
            joined = target[distances[target][:, target].sum(1).argmin()]  # the most central one
            moved = flat.copy()
            moved[places[leaving]] = flat[places[joined]]
            found.append(unflattened(moved, design))
    return found


def reordered(design: PyTree) -> PyTree:
    """Returns the design with the points of one set in another order."""
    flat = flat_on_host(design)
    *_, places = _point_sets(design)
    flat[places] = flat[np.random.default_rng(0).permutation(places)]
    return unflattened(flat, design)


def flat_on_host(design: PyTree) -> np.ndarray:
    """Returns a design's numbers as one NumPy vector."""
    return np.concatenate([np.ravel(x) for x in map(np.asarray, jax.tree.leaves(design))])


def _point_sets(design: PyTree) -> Iterator[np.ndarray]:
    """Yields each way to read a design as points, as a table of places in the flattened design.

    Arrays of one length may hold a point in each row, such as times and doses. Each row of a matrix
    may also be a set of its own, such as one group's times.
    """
    size = flat_on_host(design).size
    like = jax.tree.map(lambda x: np.zeros(np.shape(x), int), design)
    arrays = [x for x in jax.tree.leaves(unflattened(np.arange(size), like)) if x.ndim and x.size]
    for length in sorted({len(x) for x in arrays if len(x) > 2}):
        yield np.concatenate([x.reshape(length, -1) for x in arrays if len(x) == length], 1)
    for x in arrays:
        if x.ndim == 2 and x.shape[1] > len(x):
            yield from x[..., None]
