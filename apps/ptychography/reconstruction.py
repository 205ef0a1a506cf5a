"""`reconstruct`: from a scan to the labelled result."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.diffraction import read_ptychography
from sparsense.datasets.results import stamp
from sparsense.operators.checks import Array, InputError, as_choice, as_count
from sparsense.operators.notices import concern
from sparsense.recovery.phase.ptychography.counts import darkest
from sparsense.recovery.phase.ptychography.gauge import illumination, orthogonalise, remove_ramp_and_scale
from sparsense.recovery.phase.ptychography.orientation import Orientation
from sparsense.recovery.phase.ptychography.prior import PRIORS
from sparsense.recovery.phase.ptychography.solver import Solver, State, Steps
from sparsense.recovery.runtime import one_blas_thread, thread_pool

from ..common.stacks import stackable
from ..common.verdicts import judged
from .calibration import calibrate, find_pupil, stated_orientation
from .check import check_far_field, check_overlap, check_positions
from .guess import PUPIL_MARGIN, as_probe, first_state, guess_probe, pupil_defocus, pupil_radius, with_modes
from .resolution import with_resolution
from .schedule import SWEEPS, Run, as_image, as_plane, sweep_on
from .setup import Setup, oriented, prepare

# Frames in a batch. A sweep needs many updates, and an update needs frames enough to fill the threads.
BATCH, UPDATES = 32, 16
MAX_MODES = 16


def _units(setup: Setup) -> tuple[float, float]:
    """What the object and the probe are scaled by in a result: the counts go to the probe, or the image."""
    if setup.geometry == "fourier":
        return setup.scale * float(np.sqrt(np.prod(setup.shape) / setup.amplitudes[0].size)), 1.0
    return 1.0, setup.scale


def _solver(setup: Setup, pool: Callable[..., list], confined: bool) -> Solver:
    """If `confined`, a pupil stays within its stated aperture."""
    fourier = setup.geometry == "fourier"
    support = pupil_radius(setup) <= PUPIL_MARGIN if fourier and confined else None
    batch = min(BATCH, -(-len(setup.usable) // UPDATES))
    solver = Solver(setup.amplitudes, setup.propagator, batch, pool, support, fourier)
    if not fourier:
        solver.photon = np.float32(setup.photon)
    if setup.geometry == "far-field":
        solver.background = np.float32(darkest(setup.mean))
    return solver


def _start(
    setup: Setup,
    solver: Solver,
    probe: Array | None,
    stated: Orientation | None,
    free: bool,
    rng: np.random.Generator,
) -> tuple[Setup, Array]:
    """The scan as it lies, and its first probe. A pupil is searched for only if it is `free`."""
    if setup.geometry == "far-field":
        return calibrate(setup, solver, probe, stated, rng)
    if setup.geometry == "fourier" and probe is None and free:
        return setup, find_pupil(setup, solver)
    if stated is not None and setup.geometry == "near-field":
        setup = oriented(setup, stated)
    return setup, guess_probe(setup) if probe is None else probe


def _orientation_of(result: xr.Dataset) -> Orientation:
    return stated_orientation(result.attrs.get("rotate"), result.attrs.get("flip")) or Orientation()


def _resumed(setup: Setup, earlier: xr.Dataset, sweeps: int, exact: bool) -> Run:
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
        as_plane(setup, earlier.object.values / of_object),
        np.array(earlier.probe.values / of_probe, np.complex64, order="C"),
        setup.corners,
    )
    corners = setup.corners + earlier.position_correction.values / setup.pixel
    if (moved := np.abs(corners - earlier.corner.values).max()) > 0.5:
        concern(
            f"the positions are up to {moved:.1f} pixels from those of the resumed result; pass the same "
            "--positions, --step and geometry as then, or start afresh"
        )
    state.move_to(corners)
    errors = earlier.amplitude_error.values.tolist()
    if not exact and earlier.attrs["stop_reason"] == "interrupted":
        return Run(state, errors, max(int(earlier.attrs["planned_iterations"]), len(errors) + 1), exact)
    return Run(state, errors, len(errors) + sweeps, exact)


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
            "object": (("y", "x"), as_image(setup, state.plane) * np.float32(of_object), one),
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
    positions: Any = None,
    voltage: float | None = None,
    step: Any = None,
    rotate: float | None = None,
    flip: str | None = None,
    resolution: bool = False,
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
        Sweeps over all frames. By default they go on until the object settles.
    probe : array of shape ([mode,] row, column), optional
        A first guess of the probe or pupil, in place of the scan's own or a physical one.
    fix_probe : bool
        Hold that guess.
    correct_positions : bool
        Refine the scan positions; not in Fourier ptychography.
    prior : {"none", "auto"}
        Denoise the object as far as left-out frames gain by it. "sparse", "block" and "tree" mean "auto".
    geometry : {"far-field", "near-field", "fourier"}, optional
    focus_distance : float, optional
        From the focus of a cone beam to the sample, in metres. It selects the near field.
    wavelength, distance, detector_pixel : float, optional
        In metres, in place of the scan's own.
    positions, voltage, step : optional
        For a file that lacks them; see `sparsense.datasets.read_ptychography`.
    rotate : float, optional
        Degrees by which the stated positions are turned, after the `flip`.
    flip : {"none", "rows", "columns", "swap"}, optional
        Negate that coordinate of the positions, or swap the two. Without `rotate` and `flip`, a far-field
        scan's own frames decide.
    resolution : bool
        Reconstruct two halves of the frames too, for their Fourier ring correlation.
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
        With `resolution`, also `ring_correlation` and `ring_threshold` (frequency).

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
    stated = stated_orientation(rotate, flip)
    from_file = isinstance(scan, str | os.PathLike)
    if from_file:
        scan = read_ptychography(scan, positions=positions, voltage=voltage, step=step)
    elif positions is not None or voltage is not None or step is not None:
        raise InputError("positions, voltage and step are for reading a file; leave them out with a dataset")
    given = {
        "geometry": geometry,
        "focus_distance": focus_distance,
        "wavelength": wavelength,
        "distance": distance,
        "detector_pixel": detector_pixel,
    }
    setup = prepare(scan, given, in_place=from_file)
    fourier = setup.geometry == "fourier"
    if setup.geometry == "far-field" and "geometry" not in setup.about:
        check_far_field(setup)
    if fourier and stated not in (None, Orientation()):
        raise InputError(
            "rotate and flip turn a scan of the sample, not the LEDs of a Fourier scan; leave them out"
        )
    sweeps = SWEEPS[setup.geometry] if iterations is None else as_count(iterations, "iterations")
    probe = scan.get("probe_guess") if probe is None else probe
    if fix_probe and probe is None and resume is None and not fourier:
        raise InputError("fix_probe needs a probe to hold; pass one")
    moved = Steps(1.0, float(not fix_probe), float(correct_positions and not fourier))
    with thread_pool() as pool, one_blas_thread():
        solver = _solver(setup, pool, confined=probe is None)
        if resume is None:
            first = None if probe is None else as_probe(probe, solver.shape) / _units(setup)[1]
            setup, first = _start(setup, solver, first, stated, not fix_probe, rng)
            run = Run(first_state(setup, first), [], sweeps, iterations is not None)
        else:
            setup = setup if fourier else oriented(setup, stated or _orientation_of(resume))
            run = _resumed(setup, resume, sweeps, iterations is not None)
            solver.background = np.float32(resume.attrs.get("background", 0.0) / setup.scale**2)
        state, reason = run.state, "finished"
        state.probe = with_modes(state.probe, modes or len(state.probe))
        try:
            sweep_on(run, setup, solver, setup.usable, moved, prior != "none", rng, progress)
        except KeyboardInterrupt:
            reason = "interrupted"
            concern(
                f"interrupted after {len(run.errors)} of {run.planned} sweeps; go on from this result with "
                "--resume"
            )
        if not fix_probe:
            state.probe = orthogonalise(state.probe) if len(state.probe) > 1 else state.probe
            if not fourier:
                remove_ramp_and_scale(state)
        run.errors[-1:] = [solver.error(state, setup.usable)]
        if fourier:
            run.about["defocus"] = pupil_defocus(setup, state.probe[0])
        else:
            check_overlap(state)
            check_positions(setup, state)
        result = _as_dataset(setup, state, run.errors)
        if resolution and reason == "finished":
            result = with_resolution(result, run, setup, solver, rng)
    about = {name: setup.about.get(name) for name in given if name != "geometry"}
    return stamp(
        result,
        "ptycho",
        geometry=setup.geometry,
        prior=prior,
        fix_probe=fix_probe,
        planned_iterations=run.planned,
        stop_reason=reason,
        masked_share=float(np.mean([np.mean(frame < 0) for frame in setup.amplitudes])),
        flip="columns" if setup.orientation.mirrored else "none",
        rotate=float(setup.orientation.degrees),
        gain=setup.photon * setup.scale**2,
        background=float(solver.background) * setup.scale**2,
        **run.about,
        **about,
    )
