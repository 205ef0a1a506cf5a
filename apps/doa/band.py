"""Which frequencies of a recording are used, and how long a frame is."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from sparsense.datasets.audio import Recording
from sparsense.operators.checks import Array, InputError, as_positive

from .directions import DirectionSpace

# Grating lobes differ from frequency to frequency, so the band runs past aliasing: up to so many wavelengths
# across the array, which bounds the search. From 6 to 16, the results hardly change.
WAVELENGTHS = 12
# Speech and most machines have little above this, in Hz. A recording at over ULTRASONIC was made for more.
AUDIBLE, ULTRASONIC = 8000.0, 50e3
# The top of the default band over its bottom.
SPAN = 24
# With neighbours further apart than sound travels in this many seconds, they alias under 100 Hz. In a
# recording at an audio rate, the unit is then wrong.
LONGEST_TRANSIT = 0.005
# A frame of so many seconds resolves the harmonics of a voice, and is shorter than a syllable. It holds
# between so many periods of the highest frequency.
FRAME, PERIODS = 0.032, (128, 256)
# The fewest frequencies in a band, if the recording is long enough for them.
BINS = 24
# A loud band is sought in spectra of so many samples, so many times above their median, and where the array
# is at least so many wavelengths wide.
SPECTRUM, LOUD, SMALLEST = 4096, 4.0, 0.02


def choose_band(
    band: Sequence[float] | None, space: DirectionSpace, speed: float, rate: float
) -> tuple[float, float]:
    """The caller's band once it is checked, or the default."""
    spacing = space.spacing()
    if band is None:
        if spacing > LONGEST_TRANSIT * speed and rate > 4000:
            raise InputError(
                f"neighbouring sensors are {spacing:.3g} m apart, so the geometry is evidently in "
                "millimetres or centimetres; pass its --units, or a band if it is right"
            )
        wanted = max(AUDIBLE, speed / (2 * spacing)) if rate > ULTRASONIC else AUDIBLE
        across = WAVELENGTHS / 2 if space.rank == 3 else WAVELENGTHS  # a whole sphere has more directions
        high = min(wanted, across * speed / (2 * space.radius), 0.45 * rate)
        return high / SPAN, high
    low, high = as_band(band, rate)
    if spacing * max(low, high / 8) / speed > 10:
        raise InputError(
            f"neighbouring sensors are {spacing:.3g} m apart, over ten wavelengths; the geometry may "
            "be in millimetres, so give it in metres"
        )
    return low, high


def loud_band(
    sound: Recording, channels: Array, space: DirectionSpace, speed: float, samples: int
) -> tuple[float, float] | None:
    """A band that holds nearly all the sound that the array can point to, if that is narrow or high."""
    length = min(samples, SPECTRUM)
    starts = np.linspace(0, sound.frames - length, min(64, 2 * sound.frames // length)).astype(int)
    pieces = np.array([sound.read(start, start + length)[:, channels[0]] for start in starts], float)
    pieces -= pieces.mean(axis=1, keepdims=True)
    frequency = fft.rfftfreq(length, 1 / sound.rate)
    power = np.abs(fft.rfft(pieces * np.hanning(length))) ** 2
    across = 2 * space.radius * frequency / speed
    usable = (across > SMALLEST) & (across <= 2 * WAVELENGTHS) & (frequency < 0.48 * sound.rate)
    frequency, power = frequency[usable], power.mean(axis=0)[usable]
    if len(power) < 4 * BINS:
        return None
    excess = np.cumsum(np.clip(power - LOUD * np.median(power), 0, None))
    if excess[-1] <= power.sum() / 2:
        return None
    first, last = np.searchsorted(excess, np.multiply([0.02, 0.98], excess[-1]))
    return float(frequency[max(first - 4, 0)]), float(frequency[min(last + 4, len(power) - 1)])


def as_band(band: Sequence[float], rate: float) -> tuple[float, float]:
    if (
        len(band) != 2
        or not as_positive(band[0], "band", or_zero=True) < as_positive(band[1], "band") <= rate / 2
    ):
        raise InputError(f"band is {tuple(band)}; pass (low, high) in Hz, rising and at most {rate / 2:g}")
    return float(band[0]), float(band[1])


def choose_frame(band: tuple[float, float], transit: float, rate: float, samples: int) -> tuple[int, Array]:
    """The length of a frame and its bins in the band, if a wave crosses the array in `transit` seconds."""
    low, high = band
    seconds = max(np.clip(FRAME, PERIODS[0] / high, PERIODS[1] / high), BINS / (high - low), 8 * transit)
    frame = 2 * min(fft.next_fast_len(round(seconds * rate / 2), real=True), samples // 2)
    frequency = fft.rfftfreq(max(frame, 1), 1 / rate)
    bins = np.flatnonzero((frequency >= max(low, 1e-9)) & (frequency <= high) & (frequency < rate / 2))
    if len(bins) < 2 or frame < 16:
        raise InputError(
            f"{samples} samples are too few for the band {low:g} to {high:g} Hz; pass a longer segment"
        )
    return frame, bins
