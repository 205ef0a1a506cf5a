"""What a user's pilot looks like after a delay and a frequency shift, and its correlation with the data."""

from functools import cached_property

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array

from ..runtime import spans

# Taps count as resolved up to this width of the delay's main lobe.
RESOLVED = 1.15
# The widest band, in subcarriers, on which the leakage between them is worked out.
WIDEST = 1 << 14
# Correlations are formed in pieces of so many values.
PIECE = 1 << 20


class Signatures:
    """Unit atoms ``pilots[:, user] exp(-2j pi tones delay / size)``, leaking into other tones by a shift.

    Delays are in taps, and shifts in subcarriers. Without `tones`, the rows are samples in time, and a delay
    of -1 is a frequency offset of one turn over the pilot.
    """

    def __init__(self, pilots: Array, tones: Array | None, size: int, taps: int) -> None:
        self.pilots, self.size, self.taps = pilots, size, taps
        self.rows, self.users = pilots.shape
        self.in_time = tones is None
        self.tones = np.arange(self.rows) if tones is None else tones
        norms = np.sqrt(sum(np.einsum("ku,ku->u", part, part) for part in (pilots.real, pilots.imag)))
        self.scale = 1 / np.where(norms > 0, norms, np.inf)
        self.ramp = -2 * np.pi / size * self.tones
        lobe = np.pi / np.sqrt(3) / (self.ramp.std() or 1)
        self.cell = float(lobe if lobe > RESOLVED or taps == 1 else 1)
        self.cells = max(1, round(taps / self.cell)) if taps > 1 else 1
        # Delays in half cells. Every other one is a set of atoms that hardly correlate.
        self.grid = (taps - 1) / 2 + self.cell / 2 * np.arange(1 - self.cells, self.cells)
        whole = bool(np.all(self.tones % 1 == 0) and np.ptp(self.tones) < WIDEST)
        distinct = whole and len(np.unique(self.tones % size)) == self.rows
        self.places = (self.tones - self.tones.min()).astype(int) if distinct else None
        self.leaks = distinct and not self.in_time

    def turned(self, users: Array, delays: Array) -> Array:
        return self.pilots[:, users] * self.scale[users] * np.exp(1j * np.outer(self.ramp, delays))

    def on_band(self, columns: Array) -> Array:
        """The transform along the tones of `columns` (row, ...), padded so that it can be convolved."""
        assert self.places is not None
        band = np.zeros((fft.next_fast_len(2 * self.places.max() + 1), *columns.shape[1:]), complex)
        band[self.places] = columns
        return fft.fft(band, axis=0, overwrite_x=True)

    def leak(self, columns: Array, shifts: Array, slope: bool = False) -> Array:
        """`columns` after their frequency `shifts`; or the derivative of that by the shift."""
        if not (slope or shifts.any()):
            return columns
        band, (shifts, which) = self.on_band(columns), np.unique(shifts, return_inverse=True)
        shifts = np.where(shifts == 0, 1e-7, shifts)
        apart = np.pi * (shifts - fft.fftfreq(len(band), 1 / len(band))[:, None])
        kernel = np.sin(np.pi * shifts) / apart
        if slope:
            kernel = np.pi * (np.cos(np.pi * shifts) - kernel) / apart
        return fft.ifft(band * fft.fft(kernel, axis=0)[:, which], axis=0, overwrite_x=True)[self.places]

    def atoms(self, users: Array, delays: Array, shifts: Array) -> Array:
        return self.leak(self.turned(users, delays), shifts)

    @cached_property
    def delays(self) -> Array:
        """(row, grid): the response of each delay."""
        return np.exp(1j * np.outer(self.ramp, self.grid))

    def _correlate(self, users: Array | slice, columns: Array) -> Array:
        """(user, grid, column), up to a phase for each atom."""
        codes = (self.pilots[:, users] * self.scale[users]).T.conj().astype(columns.dtype)
        count, size = len(self.grid), 2 * self.size
        if self.places is not None and self.cell == 1 and count * self.rows > 8 * size * np.log2(size):
            band = np.zeros((len(codes), columns.shape[1], size), columns.dtype)
            band[..., self.places % size] = codes[:, None] * columns.T
            return fft.ifft(band, norm="forward", overwrite_x=True)[..., :count].mT
        delays = self.delays.conj().astype(columns.dtype)
        if len(codes) < columns.shape[1]:
            return (codes[:, None] * delays.T) @ columns
        turned = (delays[:, :, None] * columns[:, None]).reshape(self.rows, -1)
        return (codes @ turned).reshape(len(codes), count, -1)

    def energies(self, columns: Array, users: Array | None = None) -> Array:
        """(user, grid): the squared correlation of each atom with `columns` (row, column), summed."""
        total = np.zeros((self.users if users is None else len(users), len(self.grid)))
        for some in spans(columns.shape[1], max(1, PIECE // (self.rows * len(self.grid))))[: columns.size]:
            width = max(self.rows, self.size, len(self.grid)) * (some.stop - some.start) ** (self.taps > 1)
            for part in spans(len(total), max(1, PIECE // width)):
                z = self._correlate(part if users is None else users[part], columns[:, some])
                total[part] += np.sum(z.real**2 + z.imag**2, axis=2)
        return total
