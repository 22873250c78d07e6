"""The star product of unitary scatterers, and the closing of their ports by leads and mirrors."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array

_MAX_COMPILED_SEAM, _MAX_COMPILED_PORTS = 70, 800
_MAX_LAPACK_INVERSE = 48


class Scatterer(NamedTuple):
    """Rows and columns stay in the order that the last join gave them, which saves copying."""

    matrix: Array
    labels: Array  # of the ports. Two ports that face each other have the same

    def sorted(self) -> "Scatterer":
        order = np.argsort(self.labels, kind="stable")
        return Scatterer(block(self.matrix, order, order), self.labels[order])


class Seam(NamedTuple):
    """Of one of two scatterers: the ports that remain, and those that face the other."""

    kept: Array
    shared: Array


def plan_of_join(first: Array, second: Array) -> tuple[Seam, Seam, Array]:
    """From the labels of two scatterers, the seam of each and the labels that remain."""
    _, *shared = np.intersect1d(first, second, assume_unique=True, return_indices=True)
    a, b = (
        Seam(np.delete(np.arange(len(labels)), places), places)
        for labels, places in zip((first, second), shared, strict=True)
    )
    return a, b, np.concatenate([first[a.kept], second[b.kept]])


def joined(first: Scatterer, second: Scatterer) -> Scatterer:
    a, b, labels = plan_of_join(first.labels, second.labels)
    return Scatterer(star_product(first.matrix[None], second.matrix[None], a, b)[0], labels)


def in_series(first: Array, second: Array) -> Array:
    """Stacks of two-sided matrices, with the right of `first` on the left of `second`."""
    left, right = np.arange(first.shape[-1]).reshape(2, -1)
    return star_product(first, second, Seam(left, right), Seam(right, left))


def repeated(unit: Array, times: int) -> Array:
    """So many copies in series, by doubling."""
    if times == 1:
        return unit
    half = repeated(unit, times // 2)
    return in_series(in_series(half, half), unit) if times % 2 else in_series(half, half)


def star_product(a: Array, b: Array, seam_a: Seam, seam_b: Seam) -> Array:
    """Of two stacks [scatterer, port, port], pair by pair. What leaves either by a shared port
    enters the other. The ports of `a` come first."""
    size, m, n = len(seam_a.shared), len(seam_a.kept), len(seam_b.kept)
    if size <= _MAX_COMPILED_SEAM and 0 < m + n <= _MAX_COMPILED_PORTS:
        from tfmpi.linalg.kernels import joins  # which loads numba

        joins.compile_kernels()
        return joins.star_products(a, b, np.concatenate(seam_a), np.concatenate(seam_b), size)
    back, inward = seam_rows(a, seam_a)
    into_a = _inflow((back, inward), seam_rows(b, seam_b))
    into_b = back @ into_a
    into_b[..., :m] += inward
    result = np.empty((len(a), m + n, m + n), into_a.dtype)
    np.matmul(block(a, *seam_a), into_a, out=result[:, :m])
    np.matmul(block(b, *seam_b), into_b, out=result[:, m:])
    result[:, :m, :m] += block(a, seam_a.kept, seam_a.kept)
    result[:, m:, m:] += block(b, seam_b.kept, seam_b.kept)
    return result


def seam_rows(matrix: Array, seam: Seam) -> tuple[Array, Array]:
    """What leaves by the seam, from the seam itself and from the kept ports."""
    rows = matrix.take(seam.shared, axis=-2)
    return rows.take(seam.shared, axis=-1), rows.take(seam.kept, axis=-1)


def rows_of_product(matrix: Array, seam: Seam, other: tuple[Array, Array], rows: Array) -> Array:
    """Of a star product, the rows of some of the first scatterer's kept ports. Of the second it
    needs only the `seam_rows`."""
    result = block(matrix, rows, seam.shared) @ _inflow(seam_rows(matrix, seam), other)
    result[:, : len(seam.kept)] += block(matrix, rows, seam.kept)
    return np.asarray(result)


def _inflow(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """From the `seam_rows` of both, the map from all kept ports to what enters the first."""
    (back, inward), (other_back, other_inward) = first, second
    loop = round_trips(other_back @ back)
    return np.concatenate([loop @ other_back @ inward, loop @ other_inward], axis=-1)


def with_leads(matrix: Array, leads: Iterable[tuple[Array, Array]]) -> Scatterer:
    """Each lead is some ports, and a unitary matrix of those and then of its own channels. These
    take the places of the first of those ports. The labels are the places that remain."""
    whole = Scatterer(matrix, np.arange(len(matrix)))
    for ports, lead in leads:
        channels = len(matrix) + ports[: len(lead) - len(ports)]
        whole = joined(whole, Scatterer(lead, np.concatenate([ports, channels])))
    return Scatterer(whole.matrix, whole.labels % len(matrix)).sorted()


def with_mirrors(matrix: Array, reflection: Array) -> Scatterer:
    """t (1 − S r)⁻¹ S t − r, for a mirror on each port with real amplitudes r and t = √(1 − r²).
    The labels are the ports that remain, since their mirrors pass something."""
    kind = np.digitize(reflection, [1e-30, 1 - 1e-15])  # open, partly and wholly reflected
    free, closed = np.count_nonzero(kind == 0), np.flatnonzero(kind == 2)
    kept = np.argsort(kind, kind="stable")[: len(kind) - len(closed)]
    # First the whole mirrors, which leaves a smaller matrix.
    back, inward = seam_rows(matrix, Seam(kept, closed))
    inner = block(matrix, kept, closed) @ (round_trips(back) @ inward)
    inner += block(matrix, kept, kept)
    r = reflection[kept]
    back = inner[:, free:] * r[free:]
    inner[free:] = round_trips(back[free:]) @ inner[free:]
    inner[:free] += back[:free] @ inner[free:]
    passing = np.sqrt(1 - r[free:] ** 2)
    inner[:, free:] *= passing
    inner[free:] *= passing[:, None]
    inner[np.diag_indices_from(inner)] -= r
    return Scatterer(inner, kept).sorted()


def round_trips(loop: Array) -> Array:
    """(1 − loop)⁻¹ for a matrix of norm at most 1, or a stack of them.

    Large ones are halved, since products are twice as fast as LAPACK's inverse. That needs no
    pivoting: it closes one half of the ports first, which leaves another such loop.
    """
    size = loop.shape[-1]
    if size <= _MAX_LAPACK_INVERSE:
        return np.linalg.inv(np.eye(size) - loop)
    low, high = slice(0, size // 2), slice(size // 2, size)
    first = round_trips(loop[..., low, low])
    to_low, to_high = first @ loop[..., low, high], loop[..., high, low] @ first
    second = round_trips(loop[..., high, high] + loop[..., high, low] @ to_low)
    result = np.empty(loop.shape, loop.dtype)
    result[..., high, high] = second
    np.matmul(to_low, second, out=result[..., low, high])
    np.matmul(second, to_high, out=result[..., high, low])
    np.add(first, to_low @ result[..., high, low], out=result[..., low, low])
    return result


def block(matrix: Array, rows: Array, columns: Array) -> Array:
    return np.asarray(matrix.take(rows, axis=-2).take(columns, axis=-1))


def quarters(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """Of a two-sided matrix: r, t′, t and r′."""
    half = len(matrix) // 2
    return matrix[:half, :half], matrix[:half, half:], matrix[half:, :half], matrix[half:, half:]
