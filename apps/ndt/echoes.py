"""Deconvolution of analytic A-scans, with the allowances that ultrasound needs."""

from typing import Any

import numpy as np
from scipy import ndimage

from sparsense.operators import Convolution
from sparsense.operators.checks import Array
from sparsense.recovery.echoes.events import label_events
from sparsense.recovery.echoes.noise import MIN_TRACES, estimate_levels
from sparsense.recovery.echoes.spikes import Geometry, find_spikes, least_amplitude

from .conditioning import Conditioned

# Echoes half a pulse apart correlate by up to 0.7, and must not exclude each other.
RIVAL = 0.8
# A pulse changes with angle and depth. Under a stronger echo, this share of its envelope is that change.
SHADOW = 0.45
# ... or at least of this height, to the end of the pulse.
TAIL = 0.3
# A dip this deep in the envelope parts lobes, which may grow by LOBES from one echo to another.
BEAT, LOBES = 0.04, 2.5
# The lobes' shadow counts as noise by this share. An echo's own envelope reaches this share of a shadow.
BEATING, OWN_ENVELOPE = 0.8, 0.6
# A clipped echo may be this many times as strong as it was restored.
CLIPPING = 1.3
# An echo in the ring-down must top what is left of it by this factor.
RINGING = 3.0
# Events are followed on a grid of this many steps in a period.
STEPS_PER_PERIOD = 2.5


def shadows(signal: Array, clipped: Array, pulse: Array) -> tuple[Array, Array]:
    """What the stronger echoes around each sample may leave there unexplained: in all, and by their lobes."""
    size = np.pad(np.abs(pulse), len(pulse) // 6)
    after = np.arange(len(size)) > len(size) // 2
    hull = np.where(after, np.maximum.accumulate(size[::-1])[::-1], np.maximum.accumulate(size))
    # An envelope with lobes comes from modes whose beating differs from echo to echo.
    lobed = np.logical_or.accumulate(after & (hull - size > BEAT))
    lobes = lobed * min(0.9, LOBES * size[lobed].max(initial=0))
    level = np.log(np.abs(signal).astype(np.float32) * np.where(clipped, CLIPPING, 1) + 1e-20)
    smooth, beating = (
        np.exp(ndimage.grey_dilation(level, structure=np.log(share + 1e-6)[None], mode="nearest"))
        for share in (SHADOW * np.maximum(hull, TAIL * after), lobes)
    )
    return np.maximum(smooth, beating), beating


def _patches(event: Array, width: int) -> Array:
    """The spikes of short events that cling to a far longer one: they mend its pulse, and are no echoes."""
    length = np.bincount(event.ravel())[event] * (event > 0)
    clings = ndimage.maximum_filter1d(length, width, axis=1) >= 5 * length
    clings |= (length <= 3) & (ndimage.maximum_filter1d(length, 3 * width, axis=1) >= 10 * length)
    return (np.bincount(event.ravel(), ~clings.ravel()) == 0)[event] & (event > 0)


def find_echoes(
    ready: Conditioned, pulse: Array, dead: int, reach: int, line: Array, method: str, progress: Any
) -> tuple[Array, Array, Array]:
    """Reflectivity, fit and events. `line` numbers the line of each trace."""
    signal, alive = ready.signal.copy(), np.abs(ready.signal).max(axis=1) > 1e-9
    live, width = np.broadcast_to(alive[:, None], signal.shape), 2 * round(ready.period) + 1
    ringing = np.zeros(signal.shape[1])
    if dead:  # every trace rings much alike, so what they share is taken off
        start, fade = signal[alive, :dead], np.minimum(1, np.arange(dead, 0, -1) / ready.period)
        if alive.sum() > 2:
            signal[alive, :dead] -= (
                np.median(start.real, axis=0) + 1j * np.median(start.imag, axis=0)
            ) * fade
        # What is left dies away, so its level cannot rise again at an echo.
        level = ndimage.maximum_filter1d(np.median(np.abs(signal[alive, : 2 * dead]), axis=0), width)
        level[dead - 1 :] = np.minimum.accumulate(level[dead - 1 :])
        ringing[: 2 * dead] = RINGING * level
    A = Convolution(pulse, signal.shape[1])
    levels = estimate_levels(signal * (np.arange(signal.shape[1]) >= dead), live, pulse[None])
    least = least_amplitude(A, signal, levels.clutter, ready.period)[:, 0]
    shadow, beating = shadows(signal, ready.clipped, pulse)
    least = np.maximum(np.maximum(least, ringing), shadow)
    least[np.abs(signal) < OWN_ENVELOPE * shadow] = (
        np.inf
    )  # an echo shows in the envelope, not by its tail alone
    misfit = np.maximum(np.maximum(levels.misfit, ringing), BEATING * beating)
    if alive.sum() < MIN_TRACES:  # no coherence to go by, but most of an A-scan is noise
        echo = np.abs(A.rmatmat(signal[alive].T)[dead:]) / np.linalg.norm(pulse)
        misfit = np.maximum(misfit, np.median(echo) / np.sqrt(np.log(2)))
    geometry = Geometry(line, reach, max(1.0, ready.period / STEPS_PER_PERIOD), RIVAL)
    x = find_spikes(A, signal, misfit, least[:, None], geometry, method, progress).x
    x = x.T
    if method == "auto":
        x = x * ~_patches(label_events(x, alive, geometry.line, reach, geometry.unit), width)
    return (
        x,
        A.matmat(x.T).T + (ready.signal - signal),
        label_events(x, alive, geometry.line, reach, geometry.unit),
    )
