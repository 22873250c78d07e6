"""The recursions of a free step along x, for modes [spin, line, k_y]. See evolution/fourier.py.

`factors` holds p, m, r, g and h for each k_y, and `sign` is that of the velocity. For spins u and
d, the right movers have the source p u + m d, and the left movers m u − p d. Each kind has an
amplitude w, which becomes phase · (r w + source) on the next line, and gives g · source + h w.
"""

import functools

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels.compiling import compile_once, compiled_loop, inlined


@compiled_loop
def cross_lines(modes: Array, factors: Array, sign: float, phase: complex, w: Array) -> None:
    """Takes the amplitudes w [direction, k_y] across all lines."""
    lines, p, m, r = modes.shape[1], factors[0], factors[1], factors[2]
    right, left = w[0], w[1]
    for x in range(lines):
        up, down = modes[0, x], modes[1, x]
        for k in range(len(r)):
            right[k] = phase * _sum(r[k], right[k], p[k], up[k], sign * m[k], down[k])
        up, down = modes[0, lines - 1 - x], modes[1, lines - 1 - x]
        for k in range(len(r)):
            left[k] = np.conj(phase) * _sum(r[k], left[k], m[k], up[k], -sign * p[k], down[k])


@compiled_loop
def step_lines(
    modes: Array, factors: Array, sign: float, phase: complex, w: Array, lefts: Array
) -> None:
    """Makes the step in place, given the amplitudes w that enter. `lefts` is room for one spin."""
    p, m, r, g, h = factors[0], factors[1], factors[2], factors[3], factors[4]
    lines, right = modes.shape[1], w[0]
    for k in range(len(r) if lines else 0):
        lefts[lines - 1, k] = w[1, k]
    for x in range(lines - 1, 0, -1):
        up, down, left, following = modes[0, x], modes[1, x], lefts[x], lefts[x - 1]
        for k in range(len(r)):
            following[k] = np.conj(phase) * _sum(r[k], left[k], m[k], up[k], -sign * p[k], down[k])
    for x in range(lines):
        up, down, left = modes[0, x], modes[1, x], lefts[x]
        for k in range(len(r)):
            u, d, own_p, own_m = up[k], down[k], p[k], m[k]
            from_right = _sum(h[k], right[k], g[k] * own_p, u, g[k] * sign * own_m, d)
            from_left = _sum(h[k], left[k], g[k] * own_m, u, -g[k] * sign * own_p, d)
            right[k] = phase * _sum(r[k], right[k], own_p, u, sign * own_m, d)
            up[k] = _sum(own_m, from_right, own_p, from_left, -1.0, u)
            down[k] = _sum(sign * own_p, from_right, -sign * own_m, from_left, -1.0, d)


@inlined
def _sum(a: float, x: complex, b: float, y: complex, c: float, z: complex) -> complex:
    """a x + b y + c z. Numba would make the real factors complex."""
    return complex(a * x.real + b * y.real + c * z.real, a * x.imag + b * y.imag + c * z.imag)


@functools.cache
def compile_kernels() -> None:
    def use_each() -> None:
        w = np.zeros((2, 1), complex)
        arguments = np.zeros((2, 1, 1), complex), np.zeros((5, 1)), 1.0, 1j, w
        cross_lines(*arguments)
        step_lines(*arguments, np.zeros((1, 1), complex))

    compile_once(__name__, "free step", use_each)
