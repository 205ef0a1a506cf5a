"""First guesses of the probe and the object, from the physics of each geometry."""

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array, InputError, as_array, as_finite, as_positive
from sparsense.recovery.phase.ptychography.solver import State

from .setup import Setup

# Defoci of a pinhole that are tried, in its radius squared.
BLURS = (-0.2, 0.2, 0.0)
# Light under this share of the beam's is the object's scatter, which a first probe must not explain.
SCATTERED = 0.02
# A real pupil has a soft edge a little beyond its stated aperture.
PUPIL_MARGIN = 1.2
# Each further mode starts with this share of the first one's amplitude.
MODE_AMPLITUDE = 0.25


def _offsets(shape: tuple[int, ...]) -> Array:
    return np.indices(shape) - np.reshape(shape, (2, 1, 1)) // 2


def pupil_radius(setup: Setup) -> Array:
    """The distance of each pixel of the pupil plane from the axis, over the aperture's radius."""
    frequency = np.hypot(*(_offsets(setup.amplitudes.shape[1:]) * setup.pixel[:, None, None]))
    aperture = setup.about.get("numerical_aperture")
    if aperture is None:
        return frequency / (setup.pixel[0] * setup.amplitudes.shape[1] / 4)
    return frequency * setup.about["wavelength"] / as_positive(aperture, "numerical_aperture")


def pupil_defocus(setup: Setup, pupil: Array) -> float:
    """In metres, from the slopes of the pupil's phase, which need no unwrapping."""
    frequency, curvatures = _offsets(pupil.shape) * setup.pixel[:, None, None], []
    for axis in (0, 1):
        turn = pupil.conj() * np.roll(pupil, -1, axis) * (pupil_radius(setup) < 0.9)
        slope = np.angle(turn).ravel() / setup.pixel[axis]
        curvatures.append(
            np.polyfit(frequency[axis].ravel(), slope, 1, w=np.sqrt(np.abs(turn)).ravel() + 1e-12)[0]
        )
    return float(-np.mean(curvatures) / (2 * np.pi * setup.about["wavelength"]))


def _squared_frequency(setup: Setup) -> tuple[Array, float]:
    """Of each pixel of the detector from the beam's centre, and the frequency of the bright field's edge."""
    k = np.meshgrid(*map(fft.fftfreq, setup.mean.shape, setup.pixel), indexing="ij")
    bright = setup.mean * (setup.mean > 0.04 * setup.mean.max())
    square = (k[0] - np.average(k[0], weights=bright)) ** 2 + (k[1] - np.average(k[1], weights=bright)) ** 2
    return square, float(np.sqrt(2 * np.average(square, weights=bright)) + k[0][1, 0])


def defocus_of(setup: Setup, width: float) -> float:
    """The defocus, times the wavelength, at which the beam is `width` metres wide."""
    return width / (2 * _squared_frequency(setup)[1])


def defocused(setup: Setup, defocus: float) -> Array:
    """The beam whose far field is the mean frame, at this defocus (a distance times the wavelength)."""
    amplitude = np.sqrt(setup.mean * (setup.mean > SCATTERED * np.average(setup.mean, weights=setup.mean)))
    return fft.fftshift(
        fft.ifft2(amplitude * np.exp(1j * np.pi * defocus * _squared_frequency(setup)[0]), norm="ortho")
    )[None]


def pinholes(setup: Setup) -> list[Array]:
    """The evenly lit disc whose Airy pattern is as wide as the mean frame's peak; in focus, and out."""
    peak = np.sum(setup.mean > setup.mean.max() / 2) / np.prod(setup.mean.shape * setup.pixel)
    radius = 0.2572 / np.sqrt(peak / np.pi)  # its intensity halves at 0.2572 / radius
    disc = np.hypot(*(_offsets(setup.mean.shape) * setup.pixel[:, None, None])) <= radius
    slope = np.angle(fft.ifft2(setup.mean**2)[[1, 0], [0, 1]])
    tilt = np.exp(1j * np.tensordot(slope, _offsets(disc.shape), 1))
    far, square = fft.fft2(disc * tilt * np.sqrt(setup.mean.sum() / disc.sum())), _squared_frequency(setup)[0]
    # Its edge blurs over the root of the defocus.
    return [fft.ifft2(far * np.exp(1j * np.pi * turn * radius**2 * square))[None] for turn in BLURS]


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
        plane[:] = np.sqrt(setup.mean.sum()) / np.linalg.norm(probe)
    return State(plane, np.array(probe, np.complex64, order="C"), setup.corners.copy())


def guess_probe(setup: Setup, edge_phase: float = 0.0) -> Array:
    """A pupil, or in the near field the mean frame taken back to the sample.

    A further defocus gives the pupil this `edge_phase`.
    """
    if setup.geometry == "fourier":
        radius = pupil_radius(setup)
        blur = np.pi * as_finite(setup.about.get("defocus", 0.0), "defocus") * setup.about["wavelength"]
        frequency = np.hypot(*(_offsets(radius.shape) * setup.pixel[:, None, None]))
        return ((radius <= 1) * np.exp(1j * (edge_phase * radius**2 - blur * frequency**2)))[None]
    return setup.propagator.backward(np.sqrt(setup.mean).astype(complex))[None]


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
