"""The holes of a sample, and what lies outside it."""

import numpy as np
from scipy.sparse import csgraph

from tfmpi._sparse import csr
from tfmpi._types import Array
from tfmpi.model.lattice import Lattice
from tfmpi.model.walls import open_links


def links_in_sample(lattice: Lattice) -> Array:
    """Whether each link [axis, x, y] joins two sites of the sample."""
    return np.array([open_links(lattice, range(lattice.nx), axis)[1] for axis in (0, 1)])


def faces(links: Array) -> Array:
    """A label for each square. Those that none of these links separates have the same."""
    square = np.arange(links[0].size).reshape(links[0].shape)
    starts = np.concatenate([square[~links[axis]] for axis in (0, 1)])
    ends = np.concatenate([np.roll(square, 1, 1 - axis)[~links[axis]] for axis in (0, 1)])
    graph = csr((np.ones(len(starts)), (starts, ends)), (square.size,) * 2)
    return np.asarray(csgraph.connected_components(graph, directed=False)[1]).reshape(square.shape)


def outside(labels: Array, lattice: Lattice) -> Array:
    """The face that surrounds the sample. A torus has none."""
    return np.asarray((labels == labels[-1, -1]) & (not lattice.is_torus))


def enclosed_squares(lattice: Lattice) -> Array:
    """Those that a path in the sample can go round."""
    return ~outside(faces(links_in_sample(lattice)), lattice)
