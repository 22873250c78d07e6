"""The 2D Fourier transform of fields that are shared out by lines."""

import numpy as np
from scipy import fft

from tfmpi._arguments import Array
from tfmpi.parallel.slab import Slab, shares


class SlabFFT:
    """Takes one component [own x, y] to [k_x, own k_y] and back. Both ways consume their input."""

    def __init__(self, slab: Slab) -> None:
        self._slab, self._comm = slab, slab.comm
        self._all_columns = shares(slab.ny, slab.comm.size)
        self.columns = self._all_columns[slab.comm.rank]
        self._line_counts = [len(slab.lines) * len(columns) for columns in self._all_columns]
        self._column_counts = [len(lines) * len(self.columns) for lines in slab.all_lines]

    def forward(self, field: Array) -> Array:
        if self._comm.size == 1:
            return np.asarray(fft.fft2(field, overwrite_x=True))
        field = fft.fft(field, axis=1, overwrite_x=True)
        packed = np.empty(field.size, complex)
        for piece, columns in self._pieces(packed):
            piece[...] = field[:, columns]
        mixed = np.empty((self._slab.nx, len(self.columns)), complex)
        self._comm.raw.Alltoallv([packed, self._line_counts], [mixed, self._column_counts])
        return np.asarray(fft.fft(mixed, axis=0, overwrite_x=True))

    def backward(self, modes: Array) -> Array:
        """The inverse, but for a factor 1/(nx ny) that callers fold into their own."""
        if self._comm.size == 1:
            return np.asarray(fft.ifft2(modes, norm="forward", overwrite_x=True))
        mixed = np.ascontiguousarray(fft.ifft(modes, axis=0, norm="forward", overwrite_x=True))
        field = np.empty(self._slab.shape, complex)
        packed = np.empty(field.size, complex)
        self._comm.raw.Alltoallv([mixed, self._column_counts], [packed, self._line_counts])
        for piece, columns in self._pieces(packed):
            field[:, columns] = piece
        return np.asarray(fft.ifft(field, axis=1, norm="forward", overwrite_x=True))

    def _pieces(self, packed: Array) -> list[tuple[Array, slice]]:
        """Each rank's part of the message, and the columns that it holds."""
        lines = len(self._slab.lines)
        return [
            (
                packed[lines * c.start : lines * c.stop].reshape(lines, len(c)),
                slice(c.start, c.stop),
            )
            for c in self._all_columns
        ]
