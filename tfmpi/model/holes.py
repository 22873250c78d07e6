"""The links of a sample as a graph: its separate parts, its holes, and what lies outside it."""

import numpy as np
from scipy.sparse import csgraph

from tfmpi._types import Array, Sparse
from tfmpi.model.lattice import Lattice
from tfmpi.model.patch import translation
from tfmpi.model.walls import open_links


def links_in_sample(lattice: Lattice) -> Array:
    """Whether each link [axis, x, y] joins two sites of the sample."""
    return np.array([open_links(lattice, range(lattice.nx), axis)[1] for axis in (0, 1)])


def graph_of(weights: Array) -> Sparse:
    """Of the links [axis, x, y] whose weights are not zero."""
    return translation(1.0 * weights[0], 0) + translation(1.0 * weights[1], 1)


def parts(links: Array) -> Array:
    """A label for each site. Those that these links join have the same."""
    labels = csgraph.connected_components(graph_of(links), directed=False)[1]
    return np.asarray(labels.reshape(links[0].shape))


def faces(links: Array) -> Array:
    """A label for each square. Those that none of these links separates have the same."""
    return parts(np.array([np.roll(~links[1 - axis], -1, axis) for axis in (0, 1)]))


def outside(labels: Array, lattice: Lattice) -> Array:
    """The face that surrounds the sample. A torus has none."""
    return np.asarray((labels == labels[-1, -1]) & (not lattice.is_torus))


def enclosed_squares(lattice: Lattice) -> Array:
    """Those that a path in the sample can go round."""
    if lattice.is_torus:
        return np.ones(lattice.size, bool)
    return ~outside(faces(links_in_sample(lattice)), lattice)
