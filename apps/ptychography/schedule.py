"""The sweeps of a reconstruction: how many, how large their steps, and which frames are left out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern
from sparsense.recovery.phase.ptychography.counts import better_background, darkest, deviance
from sparsense.recovery.phase.ptychography.gauge import hold_scale, illumination, well_lit
from sparsense.recovery.phase.ptychography.prior import best_strength, denoised
from sparsense.recovery.phase.ptychography.solver import Solver, State, Steps

from .check import check_left_out
from .setup import Setup

# The least sweeps by default. While the object has not settled, MORE follow, up to MOST.
SWEEPS = {"far-field": 20, "near-field": 60, "fourier": 20}
MORE, MOST = 10, 200
# It has settled once, in MORE sweeps, its contrast grows and the error falls by less than these shares.
SETTLED, FALLING = 0.005, 0.1
# Steps fall to this share over the last sweeps, which averages the noise of the batches away.
ANNEALED, FINAL_STEP = 0.3, 0.3
# The probe waits this many sweeps for the object to take shape, and the positions wait longer.
PROBE_WAITS, POSITIONS_WAIT = 1, 3
# One frame in so many is left out until the last sweeps, up to a number. A shorter run is not checked.
LEFT_OUT, MOST_LEFT_OUT, CHECKED = 16, 12, 10
# The share of its last sweep's move by which the object goes on (heavy-ball momentum).
MOMENTUM = 0.7
# It is halved whenever the error rises to so many times its least.
OVERSHOT = 1.1
# The background is measured on so many frames of each sweep.
BACKGROUND_FRAMES = 8


@dataclass
class Run:
    """A reconstruction under way."""

    state: State
    errors: list[float]
    planned: int
    exact: bool  # whether that number of sweeps was asked for
    about: dict[str, Any] = field(default_factory=dict)


def as_image(setup: Setup, plane: Array) -> Array:
    return fft.ifft2(fft.ifftshift(plane), norm="ortho") if setup.geometry == "fourier" else plane


def as_plane(setup: Setup, image: Array) -> Array:
    plane = fft.fftshift(fft.fft2(image, norm="ortho")) if setup.geometry == "fourier" else image
    return np.array(plane, np.complex64, order="C")


def lit_part(setup: Setup, state: State) -> Array:
    return np.ones(setup.shape, bool) if setup.geometry == "fourier" else well_lit(illumination(state))


def _left_out(setup: Setup, frames: Array) -> Array:
    """Frames spread over the inner part of the scan, where others overlap them on all sides."""
    corners = setup.corners[frames]
    inner = np.argsort(np.linalg.norm(corners - np.median(corners, axis=0), axis=1), kind="stable")
    count = min(len(frames) // LEFT_OUT, MOST_LEFT_OUT)
    # The innermost images of a Fourier scan hold what no others do.
    first = min(len(frames) // 8, 5) if setup.geometry == "fourier" else 0
    last = len(frames) // (4 if setup.geometry == "fourier" else 2)
    return frames[inner[np.linspace(first, last, count).astype(int)]]


class _Settling:
    """Whether the error still falls, or the contrast grows. That is smoothed, since its noise grows on."""

    def __init__(self, setup: Setup, state: State) -> None:
        self.setup, self.lit, self.before = setup, lit_part(setup, state), np.zeros(0)

    def goes_on(self, state: State, errors: list[float]) -> bool:
        image = ndimage.gaussian_filter(as_image(self.setup, state.plane), 2)
        turns = [np.angle(image * np.roll(image, 8, axis).conj())[self.lit] for axis in (0, 1)]
        size = np.abs(image[self.lit])
        now = np.concatenate([*(turn - turn.mean() for turn in turns), size / (size.mean() + 1e-30) - 1])
        before, self.before = self.before, now
        if not len(before) or len(errors) <= MORE:
            return True
        falls = min(errors[-3:]) < (1 - FALLING) * min(errors[:-MORE])
        return bool(falls or now @ before > (1 + SETTLED) * (before @ before))


class _Sweeper:
    """One sweep after another, with heavy-ball momentum on the object's coarser details."""

    def __init__(self, setup: Setup, solver: Solver, state: State, rng: np.random.Generator) -> None:
        self.setup, self.solver, self.state, self.rng = setup, solver, state, rng
        self.velocity, self.least = np.zeros_like(state.plane), np.inf
        self.momentum = 0.0 if setup.geometry == "fourier" else MOMENTUM
        self.ceiling = darkest(setup.mean) * (setup.geometry == "far-field")

    def sweep(self, frames: Array, steps: Steps, coasting: bool) -> float:
        solver, state, earlier = self.solver, self.state, self.state.plane.copy()
        order = self.rng.permutation(frames)
        if self.setup.geometry == "fourier":  # its bright field holds the coarse picture, and comes first
            order = frames[np.argsort(-solver.energy[frames] * self.rng.uniform(1, 1.5, len(frames)))]
        if coasting:
            state.plane += np.float32(self.momentum) * self.velocity
        error = solver.sweep(state, order, steps)
        self.velocity = ndimage.uniform_filter(state.plane - earlier, 3)
        if error > OVERSHOT * self.least:
            self.momentum /= 2
            self.velocity[:] = 0
        self.least = min(self.least, error)
        if steps.position:
            hold_scale(state, self.setup.corners)
        if self.ceiling:
            some = order[:BACKGROUND_FRAMES]
            model = solver.intensities(state, some)
            level = better_background(
                solver.amplitudes[some], model, float(solver.background), self.setup.photon
            )
            solver.background = np.float32(min(level, self.ceiling))
        return error

    def strength(self, seen: Array, left: Array) -> float:
        """The prior's, for a copy of the object whose steps have fallen as they will."""
        state = State(self.state.plane.copy(), self.state.probe, self.state.corners)
        for share in np.linspace(1, FINAL_STEP, 4)[1:]:
            self.solver.sweep(state, self.rng.permutation(seen), Steps(float(share), 0.0))

        def loss(image: Array) -> float:
            model = self.solver.intensities(
                State(as_plane(self.setup, image), state.probe, state.corners), left
            )
            return deviance(self.solver.amplitudes[left], model, self.setup.photon)

        return best_strength(as_image(self.setup, state.plane), lit_part(self.setup, state), loss)


def sweep_on(
    run: Run,
    setup: Setup,
    solver: Solver,
    frames: Array,
    moved: Steps,
    prior: bool,
    rng: np.random.Generator,
    progress: Callable[[float], None] | None,
) -> None:
    """Sweep over `frames` to the end of the `run`. `moved` says which unknowns move, and how far."""
    state, begun, strength = run.state, len(run.errors), 0.0
    last = int(ANNEALED * min(run.planned, SWEEPS[setup.geometry]))
    left = _left_out(setup, frames) if prior or run.planned - begun >= CHECKED else frames[:0]
    sweeper, settling = _Sweeper(setup, solver, state, rng), _Settling(setup, state)
    # The coarsest phase of a Fourier image is hardly measured, and drifts for ever.
    fixed = run.exact or setup.geometry == "fourier"
    while (done := len(run.errors)) < run.planned:
        ahead = run.planned - last - done
        if not fixed and ahead in (0, MORE) and settling.goes_on(state, run.errors) and ahead == 0:
            if done - begun < MOST:
                run.planned += MORE
            else:
                concern(f"the object has not settled in {done} sweeps; go on with --resume")
        if len(left) and done >= run.planned - max(last, 1):
            for _ in range(POSITIONS_WAIT * bool(moved.position)):
                solver.sweep(state, left, Steps(0.0, 0.0, moved.position))
            if done - begun >= CHECKED - last:
                run.about |= check_left_out(setup, left, solver.intensities(state, left))
            strength = sweeper.strength(np.setdiff1d(frames, left), left) if prior else 0.0
            left = left[:0]
        share = 1 - (1 - FINAL_STEP) * max(0, done + 1 + last - run.planned) / max(last, 1)
        steps = Steps(
            share, share * moved.probe * (done >= PROBE_WAITS), moved.position * (done >= POSITIONS_WAIT)
        )
        coasting = share == 1 and done > begun + POSITIONS_WAIT
        run.errors.append(sweeper.sweep(np.setdiff1d(frames, left), steps, coasting))
        if progress:
            progress((done + 1 - begun) / (run.planned - begun))
    if prior:
        run.about["prior_strength"] = strength
        state.plane = as_plane(
            setup, denoised(as_image(setup, state.plane), strength, lit_part(setup, state))
        )
