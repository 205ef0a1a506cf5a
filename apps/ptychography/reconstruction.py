"""`reconstruct`: the schedule of sweeps, and the labelled result."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from sparsense.datasets.diffraction import read_ptychography
from sparsense.datasets.results import stamp
from sparsense.operators.checks import Array, InputError, as_choice, as_count
from sparsense.operators.notices import concern
from sparsense.recovery.phase.ptychography.gauge import (
    hold_scale,
    illumination,
    orthogonalise,
    remove_ramp_and_scale,
    well_lit,
)
from sparsense.recovery.phase.ptychography.prior import PRIORS, Prior
from sparsense.recovery.phase.ptychography.solver import Solver, State, Steps
from sparsense.recovery.runtime import one_blas_thread, thread_pool

from ..common.stacks import stackable
from ..common.verdicts import judged
from .guess import PUPIL_MARGIN, as_probe, first_state, guess_probe, pupil_radius, with_modes
from .setup import Setup, prepare

SWEEPS = {"far-field": 20, "near-field": 60, "fourier": 20}
# Frames in a batch. A sweep needs many updates, and an update needs frames enough to fill the threads.
BATCH, UPDATES = 32, 16
# Steps fall to this share over the last sweeps, which averages the noise of the batches away.
ANNEALED, FINAL_STEP = 0.3, 0.3
# The probe waits this many sweeps for the object to take shape, and the positions wait longer.
PROBE_WAITS, POSITIONS_WAIT = 1, 3
# Data that need a prior say little about the positions, which then take this share of their step.
CAUTIOUS_MOVE = 0.3
MAX_MODES = 16


def _steps(done: int, total: int, probe: bool, positions: float) -> Steps:
    share = float(np.interp(done + 1, [(1 - ANNEALED) * total, total], [1, FINAL_STEP]))
    return Steps(share, share * (probe and done >= PROBE_WAITS), positions * (done >= POSITIONS_WAIT))


def _image(setup: Setup, plane: Array) -> Array:
    return fft.ifft2(fft.ifftshift(plane), norm="ortho") if setup.geometry == "fourier" else plane


def _plane(setup: Setup, image: Array) -> Array:
    plane = fft.fftshift(fft.fft2(image, norm="ortho")) if setup.geometry == "fourier" else image
    return np.array(plane, np.complex64, order="C")


def _units(setup: Setup) -> tuple[float, float]:
    """What the object and the probe are scaled by in a result: the counts go to the probe, or the image."""
    if setup.geometry == "fourier":
        return setup.scale * float(np.sqrt(np.prod(setup.shape) / setup.amplitudes[0].size)), 1.0
    return 1.0, setup.scale


def _resumed(setup: Setup, earlier: xr.Dataset) -> tuple[State, list[float]]:
    expected = setup.geometry, setup.shape, len(setup.corners), setup.amplitudes.shape[1:]
    if earlier.attrs.get("application") != "ptycho":
        raise InputError("the result to resume is not from ptychography; start afresh")
    found = earlier.attrs["geometry"], earlier.object.shape, earlier.sizes["frame"], earlier.probe.shape[1:]
    if found != expected:
        raise InputError(
            f"the result to resume has geometry, object, frames and probe {found}, but this scan "
            f"{expected}; start afresh"
        )
    of_object, of_probe = _units(setup)
    state = State(
        _plane(setup, earlier.object.values / of_object),
        np.array(earlier.probe.values / of_probe, np.complex64, order="C"),
        setup.corners,
    )
    state.move_to(setup.corners + earlier.position_correction.values / setup.pixel)
    return state, earlier.amplitude_error.values.tolist()


def _as_dataset(setup: Setup, state: State, errors: list[float]) -> xr.Dataset:
    fourier, (of_object, of_probe) = setup.geometry == "fourier", _units(setup)
    pixel = 1 / (setup.pixel * setup.shape) if fourier else setup.pixel
    light = np.ones(setup.shape, np.float32) if fourier else illumination(state)
    one, metres, frame = {"units": "1"}, {"units": "m"}, state.probe.shape[1:]
    coords: dict[str, Any] = {"iteration": np.arange(len(errors)) + 1}
    for axis, name in enumerate("yx"):
        coords[name] = (name, setup.origin[axis] + np.arange(setup.shape[axis]) * pixel[axis], metres)
        across = (np.arange(frame[axis]) - frame[axis] // 2) * setup.pixel[axis]
        coords[f"probe_{name}"] = (f"probe_{name}", across, {"units": "m-1"} if fourier else metres)
    return xr.Dataset(
        {
            "object": (("y", "x"), _image(setup, state.plane) * np.float32(of_object), one),
            "probe": (("mode", "probe_y", "probe_x"), state.probe * np.float32(of_probe), one),
            "amplitude_error": ("iteration", errors, one),
            "illumination": (("y", "x"), light / light.max(), one),
            "corner": (("frame", "axis"), state.corners, one),
            "position_correction": (("frame", "axis"), (state.corners - setup.corners) * setup.pixel, metres),
        },
        coords,
    )


@stackable(("scan",), 3)
@judged
def reconstruct(
    scan: Any,
    *,
    modes: int | None = None,
    iterations: int | None = None,
    probe: Any = None,
    fix_probe: bool = False,
    correct_positions: bool = True,
    prior: str = "none",
    geometry: str | None = None,
    focus_distance: float | None = None,
    wavelength: float | None = None,
    distance: float | None = None,
    detector_pixel: float | None = None,
    resume: xr.Dataset | None = None,
    rng: Any = None,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Reconstruct the object and the probe of a ptychography scan. Ctrl-C returns the current estimate.

    Parameters
    ----------
    scan : path, or xarray.Dataset as from `sparsense.datasets.read_ptychography`
        A dataset may also have a boolean `mask` (row, column) of bad pixels.
    modes : int, optional
        Incoherent modes of the probe; by default those of the first guess.
    iterations : int, optional
        Sweeps over all frames: 20 by default, and 60 in the near field.
    probe : array of shape ([mode,] row, column), optional
        A first guess of the probe or pupil, in place of the scan's own or a physical one.
    fix_probe : bool
        Hold that guess.
    correct_positions : bool
        Refine the scan positions; not in Fourier ptychography.
    prior : {"none", "sparse", "block", "tree"}
        A model for the object's wavelet coefficients, for low dose, little overlap or missing pixels.
    geometry : {"far-field", "near-field", "fourier"}, optional
    focus_distance : float, optional
        From the focus of a cone beam to the sample, in metres. It selects the near field.
    wavelength, distance, detector_pixel : float, optional
        In metres, in place of the scan's own.
    resume : xarray.Dataset, optional
        An earlier result to go on from. One that was interrupted runs to its planned end.
    rng : seed or Generator, optional
        For the order of the frames. The default is a fixed seed.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `object` (y, x), `probe` (mode, probe_y, probe_x), `amplitude_error` (iteration), the
        `illumination` of the object, and for each frame the `corner` of its window in pixels and
        its `position_correction`. The last error is that of the result; the others were met on the way.

    Examples
    --------
    >>> from sparsense.datasets import simulate_ptychography
    >>> result = reconstruct(simulate_ptychography(frames=64, size=32, step=3, rng=0))
    >>> bool(result.amplitude_error[-1] < 0.005)
    True
    """
    prior, rng = as_choice(prior, "prior", PRIORS), np.random.default_rng(0 if rng is None else rng)
    if modes is not None and as_count(modes, "modes") > MAX_MODES:
        raise InputError(f"modes is {modes}; pass at most {MAX_MODES}")
    from_file = isinstance(scan, str | os.PathLike)
    scan = read_ptychography(scan) if from_file else scan
    given = {
        "geometry": geometry,
        "focus_distance": focus_distance,
        "wavelength": wavelength,
        "distance": distance,
        "detector_pixel": detector_pixel,
    }
    setup = prepare(scan, given, in_place=from_file)
    fourier, count = setup.geometry == "fourier", len(setup.corners)
    sweeps = SWEEPS[setup.geometry] if iterations is None else as_count(iterations, "iterations")
    probe = scan.get("probe_guess") if probe is None else probe
    if fix_probe and probe is None and resume is None and not fourier:
        raise InputError("fix_probe needs a probe to hold; pass one")
    support = pupil_radius(setup) <= PUPIL_MARGIN if fourier and probe is None else None
    with thread_pool() as run, one_blas_thread():
        solver = Solver(
            setup.amplitudes, setup.propagator, min(BATCH, -(-count // UPDATES)), run, support, fourier
        )
        if resume is not None:
            state, errors = _resumed(setup, resume)
            unfinished = iterations is None and resume.attrs["stop_reason"] == "interrupted"
            sweeps = (
                max(int(resume.attrs["planned_iterations"]), len(errors) + 1)
                if unfinished
                else len(errors) + sweeps
            )
        else:
            first = (
                guess_probe(setup, solver, rng)
                if probe is None
                else as_probe(probe, solver.shape) / _units(setup)[1]
            )
            state, errors = first_state(setup, first), []
        state.probe = with_modes(state.probe, modes or len(state.probe))
        denoiser, reason, begun = (
            None if prior == "none" else Prior(prior, setup.shape),
            "finished",
            len(errors),
        )
        moving = float(correct_positions and not fourier)
        if denoiser is not None:  # it takes out the noise that the Poisson likelihood lets in
            solver.photon, moving = np.float32(setup.counted / setup.scale**2), CAUTIOUS_MOVE * moving
        try:
            for done in range(begun, sweeps):
                # An image is built outwards from its bright field, which holds the coarse picture.
                order = (
                    np.argsort(-solver.energy * rng.uniform(1, 1.5, count))
                    if fourier
                    else rng.permutation(count)
                )
                steps = _steps(done, sweeps, not fix_probe, moving)
                errors.append(solver.sweep(state, order, steps))
                if steps.position:
                    hold_scale(state, setup.corners)
                if denoiser is not None and done >= POSITIONS_WAIT:
                    lit = np.ones(setup.shape, bool) if fourier else well_lit(illumination(state))
                    state.plane = _plane(setup, denoiser.apply(_image(setup, state.plane), lit, rng))
                if progress:
                    progress((done + 1 - begun) / (sweeps - begun))
        except KeyboardInterrupt:
            reason = "interrupted"
            concern(
                f"interrupted after {len(errors)} of {sweeps} sweeps; go on from this result with --resume"
            )
    if not fix_probe:
        state.probe = orthogonalise(state.probe) if len(state.probe) > 1 else state.probe
        if not fourier:
            remove_ramp_and_scale(state)
    with thread_pool() as solver.run:
        errors[-1:] = [solver.error(state, np.arange(count))]
    about = {name: setup.about.get(name) for name in given if name != "geometry"}
    return stamp(
        _as_dataset(setup, state, errors),
        "ptycho",
        geometry=setup.geometry,
        prior=prior,
        fix_probe=fix_probe,
        planned_iterations=sweeps,
        stop_reason=reason,
        masked_share=float(np.mean([np.mean(frame < 0) for frame in setup.amplitudes])),
        **about,
    )
