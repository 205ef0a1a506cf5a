"""First guesses of the probe and the object, from the physics of each geometry."""

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.checks import Array, InputError, as_array, as_finite, as_positive
from sparsense.recovery.phase.ptychography.solver import Solver, State, Steps

from .setup import Setup

# Widths of a far-field probe that are tried, as shares of the window, each converging and diverging.
WIDTHS = (0.15, 0.3, 0.5)
TRIAL_FRAMES, TRIAL_SWEEPS = 64, 8
# Scans are rarely made in focus, and a focused probe fits nearly as well as the right one.
FOCUS_HANDICAP = 1.1
# A real pupil has a soft edge a little beyond its stated aperture.
PUPIL_MARGIN = 1.2
# Each further mode starts with this share of the first one's amplitude.
MODE_AMPLITUDE = 0.25


def _mean_amplitude(setup: Setup) -> Array:
    """The rms over the frames, with pixels that are always masked filled from the nearest good one."""
    total, count = np.zeros((2, *setup.amplitudes.shape[1:]))
    for frame in setup.amplitudes:
        total += np.maximum(frame, 0) ** 2
        count += frame >= 0
    nearest = ndimage.distance_transform_edt(count == 0, return_distances=False, return_indices=True)
    return np.sqrt(total / np.maximum(count, 1))[tuple(nearest)]


def _offsets(shape: tuple[int, ...]) -> Array:
    return np.indices(shape) - np.reshape(shape, (2, 1, 1)) // 2


def pupil_radius(setup: Setup) -> Array:
    """The distance of each pixel of the pupil plane from the axis, over the aperture's radius."""
    frequency = np.hypot(*(_offsets(setup.amplitudes.shape[1:]) * setup.pixel[:, None, None]))
    aperture = setup.about.get("numerical_aperture")
    if aperture is None:
        return frequency / (setup.pixel[0] * setup.amplitudes.shape[1] / 4)
    return frequency * setup.about["wavelength"] / as_positive(aperture, "numerical_aperture")


def _defocused(amplitude: Array, width: float) -> Array:
    """The beam with the far field `amplitude`, so far from its focus that it is `width` pixels wide."""
    ky, kx = np.meshgrid(*map(fft.fftfreq, amplitude.shape), indexing="ij")
    bright = amplitude**2 * (amplitude > 0.2 * amplitude.max())
    square = (ky - np.average(ky, weights=bright)) ** 2 + (kx - np.average(kx, weights=bright)) ** 2
    edge = np.sqrt(2 * np.average(square, weights=bright)) + 1 / len(amplitude)
    return fft.fftshift(fft.ifft2(amplitude * np.exp(0.5j * np.pi * width / edge * square), norm="ortho"))


def first_state(setup: Setup, probe: Array) -> State:
    """A blank object of the level that gives the counts, under `probe` (mode, row, column)."""
    plane, amplitudes = np.zeros(setup.shape, np.complex64), setup.amplitudes
    if setup.geometry == "fourier":
        middle = np.array(setup.shape) // 2 - np.array(amplitudes.shape[1:]) // 2
        bright = np.argsort(np.linalg.norm(setup.corners - middle, axis=1))[:5]
        image = np.ma.masked_less(amplitudes[bright], 0).mean(axis=0)
        window = tuple(slice(first, first + size) for first, size in zip(middle, image.shape, strict=True))
        plane[window] = fft.fftshift(fft.fft2(image.filled(image.mean()), norm="ortho")) / np.abs(probe).max()
        plane[window] *= pupil_radius(setup) <= 1
    else:
        plane[:] = np.linalg.norm(_mean_amplitude(setup)) / np.linalg.norm(probe)
    return State(plane, np.array(probe, np.complex64, order="C"), setup.corners.copy())


def guess_probe(setup: Setup, solver: Solver, rng: np.random.Generator) -> Array:
    """A pupil, or the mean frame taken back to the sample. Short trials find a far-field defocus."""
    if setup.geometry == "fourier":
        radius = pupil_radius(setup)
        blur = np.pi * as_finite(setup.about.get("defocus", 0.0), "defocus") * setup.about["wavelength"]
        frequency = np.hypot(*(_offsets(radius.shape) * setup.pixel[:, None, None]))
        return ((radius <= 1) * np.exp(-1j * 1 * blur * frequency**2))[None]
    mean = _mean_amplitude(setup)
    if setup.geometry == "near-field":
        return setup.propagator.backward(mean.astype(complex))[None]
    widths = [share * len(mean) for share in WIDTHS]
    if (stated := setup.about.get("probe_diameter")) is not None:
        widths.append(min(len(mean), as_positive(stated, "probe_diameter") / setup.pixel[0]))
    probes = [_defocused(mean, width)[None] for width in (0, *widths, *np.negative(widths))]
    middle = np.argsort(np.linalg.norm(setup.corners - np.median(setup.corners, axis=0), axis=1))[
        :TRIAL_FRAMES
    ]
    # A narrow probe fits each frame by itself, so the trials are judged on frames that they did not see.
    unseen = middle[: len(middle) // 2 : 4]
    seen = np.setdiff1d(middle, unseen) if len(middle) > 8 else middle
    orders, errors, blank = (
        [rng.permutation(seen) for _ in range(TRIAL_SWEEPS)],
        [],
        first_state(setup, probes[0]),
    )
    for probe in probes:
        state = State(blank.plane.copy(), probe.astype(np.complex64), blank.corners)
        for turn, order in enumerate(orders):
            solver.sweep(state, order, Steps(1.0, 0.5 * (turn > 0)))
        errors.append(solver.error(state, unseen if len(unseen) else middle))
    errors[0] *= FOCUS_HANDICAP
    return probes[int(np.argmin(errors))]


def as_probe(probe: object, shape: tuple[int, ...]) -> Array:
    values = as_array(probe, "probe")
    if values.shape[-2:] != shape or not values.any():
        raise InputError(f"probe has shape {values.shape}; pass a non-zero one of {shape}, or (mode, *that)")
    return values.reshape(-1, *shape)


def with_modes(probe: Array, modes: int) -> Array:
    """Add weak modes: the first one's derivatives, which is what vibration mixes in."""
    spectrum = fft.fft2(probe[0])
    ky, kx = np.meshgrid(*map(fft.fftfreq, spectrum.shape), indexing="ij")
    orders = [(a, total - a) for total in range(1, modes) for a in range(total + 1)]
    extra = [fft.ifft2(spectrum * ky**a * kx**b) for a, b in orders[: max(0, modes - len(probe))]]
    size = MODE_AMPLITUDE * np.linalg.norm(probe[0])
    return np.array(
        [*probe[:modes], *(mode * size / (np.linalg.norm(mode) or 1) for mode in extra)], np.complex64
    )
