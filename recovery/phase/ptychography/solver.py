"""Mini-batch maximum likelihood for counts, or least squares on the amplitudes, for any propagator.

Each batch moves the object by its summed gradient over its summed illumination, and the probe
likewise: the least-squares step for either, with the other held.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sparsense.operators import FarField
from sparsense.operators.checks import Array

from ...runtime import spans, thread_count
from . import kernels

# Pixels of exit waves that one thread holds at a time, so that they stay in its cache.
CHUNK_PIXELS = 1 << 16
# A thread is not woken for fewer frames.
SHARE = 4
# Added to the illumination and to the object's weight, as shares of their peak and of their mean.
OBJECT_FLOOR, PROBE_FLOOR = 0.1, 0.1
# A spectrum's peak outshines the rest, and would burn itself into the pupil with a lower floor.
PUPIL_FLOOR = 10.0
# A position moves by at most this many pixels in a sweep, and by MAX_DRIFT in all.
MAX_MOVE, MAX_DRIFT = 0.7, 8


@dataclass
class State:
    plane: Array  # the object, or in Fourier ptychography its spectrum; complex64
    probe: Array  # (mode, row, column), complex64
    corners: Array  # (frame, 2): where each window starts on the plane, in pixels

    def move_to(self, corners: Array) -> None:
        """Place the windows, within the margin that reading between the pixels needs."""
        self.corners = np.clip(corners, 2, np.subtract(self.plane.shape, self.probe.shape[1:]) - 3)


@dataclass(frozen=True)
class Steps:
    """How far a sweep moves each unknown; 1 is the least-squares step and 0 holds it."""

    object: float
    probe: float
    position: float = 0.0


class Solver:
    """Sweeps over `amplitudes` (frame, row, column), which are negative where masked.

    `run` maps a function over a list, as from `thread_pool`. `support` confines the probe.
    """

    def __init__(
        self,
        amplitudes: Array,
        propagator: FarField,
        batch: int,
        run: Callable[..., list],
        support: Array | None,
        fourier: bool,
    ) -> None:
        self.shape, self.amplitudes = amplitudes.shape[1:], amplitudes.reshape(len(amplitudes), -1)
        self.propagator, self.batch, self.run, self.support = propagator, batch, run, support
        self.energy = np.array(
            [np.sum(np.maximum(frame, 0) ** 2, dtype=np.float64) for frame in self.amplitudes]
        )
        self.photon = np.float32(0)  # the intensity of one, once few counts are to be taken as Poisson
        self.background = np.float32(0)
        self.probe_floor = PUPIL_FLOOR if fourier else PROBE_FLOOR
        self.gradients = np.empty((batch, self.amplitudes.shape[1]), np.complex64)

    def _floats(self, images: Array) -> Array:
        return images.view(np.float32).reshape(len(images), self.shape[0], -1)

    def _examine(
        self, state: State, frames: Array, gradients: Array | None, light: Array | None
    ) -> tuple[float, Array, Array, Array]:
        """The squared error of `frames`, and given `gradients` to fill, the steps of probe and positions."""
        probe, pixels = state.probe.reshape(len(state.probe), -1), self.amplitudes.shape[1]
        probe_gradient, probe_weight = np.zeros_like(probe), np.zeros(pixels, np.float32)
        error, moves, scratch = (
            0.0,
            np.zeros((len(frames), 2)),
            np.empty(pixels + 2 * self.shape[1] + 8, np.float32),
        )
        count = max(1, CHUNK_PIXELS // probe.size)
        buffers = np.empty((count, pixels), np.complex64), np.empty((count, *probe.shape), np.complex64)
        for first in range(0, len(frames), count):
            part = slice(first, first + count)
            windows, waves = (buffer[: len(frames[part])] for buffer in buffers)
            kernels.read_windows(
                state.plane.view(np.float32), state.corners[frames[part]], self._floats(windows), scratch
            )
            kernels.illuminate(probe, windows, waves)
            waves = self.propagator.forward(waves.reshape(len(waves), -1, *self.shape))
            error += kernels.compare(
                waves.reshape(len(waves), len(probe), -1).view(np.float32),
                self.amplitudes,
                frames[part],
                self.photon,
                self.background,
                scratch,
            )
            if gradients is not None:
                steps = self.propagator.backward(waves).reshape(len(waves), *probe.shape)
                kernels.accumulate_gradients(
                    probe, windows, steps, gradients[part], probe_gradient, probe_weight
                )
                if light is not None:
                    kernels.shifts(self._floats(windows), self._floats(gradients[part]), light, moves[part])
        return error, probe_gradient, probe_weight, moves

    def intensities(self, state: State, frames: Array) -> Array:
        """What `state` predicts, as (frame, pixel) and with the background."""
        windows = np.empty((len(frames), self.amplitudes.shape[1]), np.complex64)
        scratch = np.empty(2 * self.shape[1] + 8, np.float32)
        kernels.read_windows(
            state.plane.view(np.float32), state.corners[frames], self._floats(windows), scratch
        )
        waves = self.propagator.forward(state.probe * windows.reshape(len(frames), 1, *self.shape))
        return np.sum(waves.real**2 + waves.imag**2, axis=1).reshape(len(frames), -1) + self.background

    def error(self, state: State, frames: Array) -> float:
        """The amplitude error of `frames`, with nothing changed."""
        parts = [frames[part] for part in spans(len(frames), 32)]
        return sum(self.run(lambda part: self._examine(state, part, None, None)[0], parts)) / (
            self.energy[frames].sum() or 1
        )

    def sweep(self, state: State, order: Array, steps: Steps) -> float:
        """Update `state` from the frames in `order`. Returns their amplitude error, each as it was met."""
        plane, error, moves = state.plane.view(np.float32), 0.0, np.zeros_like(state.corners)
        total, weight = np.zeros_like(plane), np.zeros_like(plane)
        update: Any = kernels.update_object
        for batch in spans(len(order), self.batch):
            frames = order[batch]
            light = np.sum(self._floats(state.probe) ** 2, axis=0).view(np.complex64)
            light = ((light.real + light.imag) * np.complex64(1 + 1j)).view(np.float32)  # once for each float
            shares = spans(len(frames), max(SHARE, -(-len(frames) // thread_count())))
            found = self.run(
                lambda part, f=frames, lit=light: self._examine(
                    state, f[part], self.gradients[part], lit if steps.position else None
                ),
                shares,
            )
            error += sum(part[0] for part in found)
            moves[frames] = np.concatenate([part[3] for part in found])
            corners, floor = state.corners[frames], OBJECT_FLOOR * float(light.max())
            rows = np.linspace(
                corners[:, 0].min(), corners[:, 0].max() + self.shape[0] + 1, thread_count() + 1
            ).astype(int)
            shared: Any = plane, total, weight, corners, self._floats(self.gradients[: len(frames)]), light
            self.run(
                lambda ends, a=shared, f=(steps.object, floor): update(
                    *a, *ends, *f, line=np.zeros(2 * self.shape[1] + 8, np.float32)
                ),
                list(pairwise(rows.tolist())),
            )
            if steps.probe:
                gradient, seen = (np.sum([part[i] for part in found], axis=0) for i in (1, 2))
                state.probe += (
                    gradient * (steps.probe / (seen + np.float32(self.probe_floor * seen.mean() + 1e-30)))
                ).reshape(state.probe.shape)
                if self.support is not None:
                    state.probe *= self.support
        if steps.position:
            moves = np.clip(steps.position * moves, -MAX_MOVE, MAX_MOVE)
            state.move_to(state.corners + moves - moves.mean(axis=0) * bool(steps.object))
        return error / (self.energy[order].sum() or 1)
