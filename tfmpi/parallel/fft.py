"""The 2D Fourier transform of fields that are shared out by lines."""

import numpy as np
from scipy import fft

from tfmpi._types import Array
from tfmpi.parallel.slab import Slab, shares


class SlabFFT:
    """Takes one component [own x, y] to [k_x, own k_y] and back. Both ways consume their input."""

    def __init__(self, slab: Slab) -> None:
        self._slab, self._comm = slab, slab.comm
        self._all_columns = shares(slab.ny, slab.comm.size)
        self.columns = self._all_columns[slab.comm.rank]
        self._line_counts = [len(slab.lines) * len(columns) for columns in self._all_columns]
        self._column_counts = [len(lines) * len(self.columns) for lines in slab.all_lines]
        # The buffer of the transposes, which a lone rank does not make.
        self._packed = np.empty(sum(self._line_counts) if slab.comm.size > 1 else 0, complex)

    def forward(self, field: Array) -> Array:
        if self._comm.size == 1:
            return np.asarray(fft.fft2(field, overwrite_x=True))
        field = fft.fft(field, axis=1, overwrite_x=True)
        for piece, columns in self._pieces():
            piece[...] = field[:, columns]
        # The field's memory is free by now, and fresh pages cost as much as a copy.
        size = sum(self._column_counts)
        memory = field.ravel()[:size] if size <= field.size else np.empty(size, complex)
        mixed = memory.reshape(self._slab.nx, len(self.columns))
        self._comm.raw.Alltoallv([self._packed, self._line_counts], [mixed, self._column_counts])
        return np.asarray(fft.fft(mixed, axis=0, overwrite_x=True))

    def backward(self, modes: Array, out: Array) -> None:
        """The inverse, but for a factor 1/(nx ny) that callers fold into their own."""
        if self._comm.size == 1:
            field = fft.ifft2(modes, norm="forward", overwrite_x=True)
        else:
            mixed = fft.ifft(modes, axis=0, norm="forward", overwrite_x=True)
            self._comm.raw.Alltoallv(
                [mixed, self._column_counts], [self._packed, self._line_counts]
            )
            for piece, columns in self._pieces():
                out[:, columns] = piece
            field = fft.ifft(out, axis=1, norm="forward", overwrite_x=True)
        if not np.may_share_memory(field, out):  # SciPy may work in place, but does not promise to
            out[...] = field

    def _pieces(self) -> list[tuple[Array, slice]]:
        """Each rank's part of the message, and the columns that it holds."""
        lines = len(self._slab.lines)
        return [
            (
                self._packed[lines * c.start : lines * c.stop].reshape(lines, len(c)),
                slice(c.start, c.stop),
            )
            for c in self._all_columns
        ]
