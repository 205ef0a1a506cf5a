"""Simulated ultrasonic scans of a plate, with what makes real ones hard to read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from sparsense.operators.checks import Array, InputError, as_choice, as_count, as_positive

# Speeds of pressure and shear waves in m/s, density in kg/m3, and attenuation in dB/m at 1 MHz.
MATERIALS = {
    "steel": (5900.0, 3230.0, 7850.0, 4.0),
    "aluminium": (6320.0, 3100.0, 2700.0, 2.0),
    "acrylic": (2730.0, 1400.0, 1190.0, 25.0),
}
WATER_SPEED, WATER_DENSITY = 1480.0, 1000.0
# The share of a wave that a contact probe sends back into the part, and an immersed one into the water.
CONTACT_ECHO, PROBE_ECHO = 0.7, 0.4
FAINTEST = 1e-3

Echo = tuple[
    Any, Any, Any
]  # height, time, and metres of attenuating path; each a number or one for each trace


def _train(height: Any, start: Any, wall: Array, speed: float, decay: float, end: float) -> list[Echo]:
    echoes, trip = [], 1
    while np.min(start + 2 * trip * wall / speed) < end and decay ** (trip - 1) > FAINTEST:
        spreading = decay ** (trip - 1) / np.sqrt(1 + 0.3 * (trip - 1))
        echoes.append((height * spreading, start + 2 * trip * wall / speed, 2 * trip * wall))
        trip += 1
    return echoes


def _converted_time(wall: Array, separation: float, speed: float, shear: float) -> Array:
    """The quickest way by the back wall with one leg as a shear wave."""
    x = np.linspace(0, separation, 200)[:, None]
    return np.min(np.hypot(x, wall) / speed + np.hypot(separation - x, wall) / shear, axis=0)


def _pulse(frequency: Array, centre: float, cycles: float, phase: float) -> Array:
    """The spectrum of a pulse of height 1 that rises faster than it falls."""
    lag = fft.fftfreq(2 * len(frequency) - 2, frequency[1]) * centre
    width = cycles / 4.3 * np.where(lag < 0, 0.8, 1.2)
    return fft.rfft(np.exp(-0.5 * (lag / width) ** 2) * np.cos(2 * np.pi * lag + phase))


def simulate_plate(
    traces: int = 100,
    thickness: float = 0.02,
    *,
    mode: str = "contact",
    material: str = "steel",
    frequency: float = 5e6,
    cycles: float = 2.3,
    fs: float = 100e6,
    echoes: float = 3.3,
    water_path: float = 0.03,
    separation: float = 0.06,
    delay: float = 0.0,
    ring_down: float = 0.0,
    pretrigger: float = 0.0,
    tilt: float = 0.0,
    step: float = 0.0,
    pit: float = 0.0,
    roughness: float = 0.0,
    lamination: float = 0.0,
    flaws: Sequence[float] = (),
    clipping: float = 0.0,
    wobble: float = 0.0,
    grain: float = -np.inf,
    noise: float = -50.0,
    rng: Any = None,
) -> xr.Dataset:
    """A line scan in steps of 1 mm, with every impairment off unless it is asked for.

    Parameters
    ----------
    traces : int
    thickness : float
        In metres, as are `water_path`, `separation` (for TOFD) and the rms `roughness` of the back wall.
    mode : {"contact", "immersion", "tofd"}
    material : {"steel", "aluminium", "acrylic"}
    frequency, fs : float
        Of the pulse and of the sampling, in Hz.
    cycles : float
        The length of the pulse between its -20 dB points.
    echoes : float
        The length of the record after the surface, in round trips through the wall.
    delay, pretrigger, wobble : float
        Seconds in the probe; by which the clock starts before the pulse; and that the couplant may add.
    ring_down : float
        The transmit pulse falls by 1/e in so many periods. With 0, the record does not show it.
    tilt : float
        Of the surface in immersion, in degrees.
    step, pit : float
        The share of the wall that is lost beyond a step, and in a pit.
    lamination : float
        The share of the beam that a lamination reflects.
    flaws : sequence of float
        The heights of point reflectors, in dB of the back wall.
    clipping : float
        The dB by which the strongest echo exceeds the digitiser's range.
    grain, noise : float
        The rms envelope of the grain's echoes, and the rms of white noise, in dB of the back wall.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `data` (trace, time) with the set-up in its attributes, `true_thickness` (trace), and along `flaw` the
        `true_depth`, `true_position`, `true_length` and `true_height` (dB). A lamination is the last flaw.

    Examples
    --------
    >>> float(simulate_plate(40, 0.02, pit=0.5, rng=0).true_thickness.min())
    0.01
    """
    rng, mode = np.random.default_rng(rng), as_choice(mode, "mode", ("contact", "immersion", "tofd"))
    speed, shear, density, loss = MATERIALS[as_choice(material, "material", MATERIALS)]
    x, period = np.arange(as_count(traces, "traces")) * 1e-3, 1 / as_positive(frequency, "frequency")
    if not (0 <= step < 1 and 0 <= pit < 1 and 0 <= lamination < 1):
        raise InputError("step, pit and lamination are shares; pass each from 0 to below 1")

    def smooth(width: float) -> Array:
        values = ndimage.gaussian_filter1d(rng.standard_normal(traces + 40), width)
        return (values / values.std())[20:-20]

    def somewhere() -> float:
        return float(x[round(rng.uniform(0.15, 0.85) * (traces - 1))])

    wall = as_positive(thickness, "thickness") * (1 - step * (x > somewhere()))
    wall = wall * (1 - pit * (np.abs(x - somewhere()) <= rng.uniform(0.002, 0.008))) + roughness * smooth(3)
    spread = separation if mode == "tofd" else 0.0
    surface = delay + wobble * np.sin(x / rng.uniform(0.005, 0.02) + rng.uniform(0, 7))
    if mode == "immersion":
        surface = surface + 2 * (water_path + (x - x.mean()) * np.tan(np.radians(tilt))) / WATER_SPEED
    end = surface.max() + np.hypot(spread, 2 * as_positive(echoes, "echoes") * thickness) / speed + 6 * period

    # Reflectors within the wall: depth, position, length, height and echo.
    inner, shade, found = [], np.ones(traces), []
    for height in flaws:
        centre = somewhere()
        depth = rng.uniform(0.2, 0.8) * wall[np.abs(x - centre) < 0.01].min()
        beam = np.exp(-0.5 * ((x - centre) / (0.002 + 0.08 * depth)) ** 2)
        # Refraction flattens the arc, as if the water were a thinner layer of the solid.
        lens = water_path * WATER_SPEED / speed * (mode == "immersion")
        path = np.sqrt(spread**2 + 4 * (depth + lens) ** 2 + 4 * (x - centre) ** 2) - 2 * lens
        inner.append((10 ** (height / 20) * beam, surface + path / speed, np.hypot(spread, 2 * thickness)))
        found.append((depth, centre, 0.0, height))
    if lamination:
        centre, half = somewhere(), rng.uniform(0.05, 0.3) * traces * 1e-3
        depth, cover = rng.uniform(0.25, 0.75) * wall.min(), lamination * (np.abs(x - centre) <= half)
        path = np.hypot(spread, 2 * depth)
        trips = range(1, 2 if spread else 6)
        inner += [(cover**k * CONTACT_ECHO ** (k - 1), surface + k * path / speed, k * path) for k in trips]
        shade = 1 - cover
        found.append((depth, centre, 2 * half, 20 * np.log10(lamination)))

    if mode == "tofd":
        direct, converted = np.hypot(spread, 2 * wall), _converted_time(wall, spread, speed, shear)
        walls = [
            (-rng.uniform(0.15, 0.7), surface + spread / speed, direct.max()),
            (shade, surface + direct / speed, direct),
            (-rng.uniform(0.3, 2) * shade, surface + converted, direct),
        ]
    elif mode == "contact":
        walls = _train(shade, surface, wall, speed, CONTACT_ECHO, end)
    else:
        ratio = density * speed / (WATER_DENSITY * WATER_SPEED)
        r, walls = (ratio - 1) / (ratio + 1), []
        for n in range(1, 2 + int(end / surface.min())):
            again = (-r * PROBE_ECHO) ** (n - 1)
            walls.append((-again / (1 - r * r), n * surface - (n - 1) * delay, 0.0))
            walls += _train(n * again * shade, n * surface - (n - 1) * delay, wall, speed, r * r, end)

    time = np.arange(-pretrigger, end, 1 / as_positive(fs, "fs"))
    f = fft.rfftfreq(size := 2 * fft.next_fast_len(len(time) // 2 + round(20 * period * fs)), 1 / fs)
    pulse = _pulse(f, frequency, as_positive(cycles, "cycles"), rng.uniform(0, 7))
    band, nepers = np.abs(pulse) > 1e-5 * np.abs(pulse).max(), loss * f / 1e6 * np.log(10) / 20

    def sound(height: Any, when: Any, path: Any) -> Array:
        height, when, path = (np.broadcast_to(a, traces)[:, None] for a in (height, when, path))
        turn = np.exp(-2j * np.pi * f[band] * (when + pretrigger) - nepers[band] * path)
        return height * (when < end + 4 * period) * turn * pulse[band]

    spectra = np.zeros((traces, len(f)), complex)
    spectra[:, band] = sum(sound(*echo) for echo in walls + inner)
    data = fft.irfft(spectra, size)[:, : len(time)]
    far = pulse * np.exp(-nepers * np.hypot(spread, 2 * thickness))
    back = np.abs(fft.ifft(2 * far, size)).max()
    scatter = ndimage.gaussian_filter1d(rng.standard_normal((traces + 20, size)), 1.5, axis=0)[10:-10]
    scatter = fft.irfft(fft.rfft(scatter) * far, size)[:, : len(time)]
    within = np.clip((time - surface[:, None] - spread / speed) / period, 0, 1)
    data += back * 10 ** (grain / 20) * within * scatter / (np.sqrt(2) * scatter.std())
    data += back * 10 ** (noise / 20) * rng.standard_normal(data.shape)
    limit = np.abs(data).max() * 10 ** (-clipping / 20)
    if ring_down:
        ringing = np.exp(-np.maximum(time, 0) / (ring_down * period)) * np.sin(
            2 * np.pi * 0.9 * frequency * time
        )
        data += 4 * limit * ringing * (time > 0)
    about = {"velocity": speed, "pitch": 1e-3} | ({"separation": separation} if spread else {})
    truth = np.reshape(found, (-1, 4)).T
    names = {"true_depth": "m", "true_position": "m", "true_length": "m", "true_height": "dB"}
    return xr.Dataset(
        {
            "data": (("trace", "time"), data.clip(-limit, limit) / limit, about),
            "true_thickness": ("trace", wall, {"units": "m"}),
            **{name: ("flaw", row, {"units": names[name]}) for name, row in zip(names, truth, strict=True)},
        },
        {"time": ("time", time + pretrigger, {"units": "s"})},
        about,
    )
