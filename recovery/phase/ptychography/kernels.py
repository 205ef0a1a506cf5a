"""The work of a sweep between the Fourier transforms, fused and in single precision.

A window of the object is read between its pixels by cubic interpolation, and gradients go back by
the adjoint. Those kernels see complex arrays as pairs of floats, since their weights are real.
"""

import numpy as np

from sparsense.operators.checks import Array

from ...runtime import inline, leaf

F = np.float32
# Pixels with fewer photons follow the Poisson likelihood, whose step is damped by a share of one photon.
FEW_PHOTONS, DAMPING = 8, 0.05


@inline
def _taps(position: float) -> tuple[int, F, F, F, F]:
    """The pixel at or before `position`, and the weights of that one's predecessor and of the next three."""
    whole = int(np.floor(position))
    t = position - whole
    s = 1 - t
    return (
        whole,
        F(-0.6 * t * s * s),
        F(s + t * s * (1 - 1.4 * t)),
        F(t + t * s * (1 - 1.4 * s)),
        F(-0.6 * t * t * s),
    )


@leaf
def read_windows(plane: Array, corners: Array, windows: Array, line: Array) -> None:
    """Interpolate `plane` into `windows` (frame, row, 2 * column) from `corners`. `line` is scratch."""
    for frame in range(len(corners)):
        top, a, b, c, d = _taps(corners[frame, 0])
        left, e, f, g, h = _taps(corners[frame, 1])
        for row in range(windows.shape[1]):
            r0, r1 = plane[top + row - 1, 2 * left - 2 :], plane[top + row, 2 * left - 2 :]
            r2, r3, out = (
                plane[top + row + 1, 2 * left - 2 :],
                plane[top + row + 2, 2 * left - 2 :],
                windows[frame, row],
            )
            for i in range(len(out) + 6):
                line[i] = a * r0[i] + b * r1[i] + c * r2[i] + d * r3[i]
            for i in range(len(out)):
                out[i] = e * line[i] + f * line[i + 2] + g * line[i + 4] + h * line[i + 6]


@leaf
def illuminate(probe: Array, windows: Array, waves: Array) -> None:
    """``waves[frame, mode] = probe[mode] * windows[frame]``, on flattened images."""
    for frame in range(len(windows)):
        for mode in range(len(probe)):
            for i in range(windows.shape[1]):
                waves[frame, mode, i] = probe[mode, i] * windows[frame, i]


@leaf
def compare(
    waves: Array, amplitudes: Array, frames: Array, photon: np.float32, background: np.float32, factor: Array
) -> float:
    """Replace `waves` (frame, mode, 2 * pixel) by their step towards the data. Returns the squared error.

    A negative amplitude is masked, and asks for no step. Where counts are few, in units of `photon`, the
    step is that of the Poisson likelihood: noisier than that of the amplitudes, but it keeps the phase.
    The detector adds a `background` to every pixel.
    """
    error = 0.0
    for k in range(len(frames)):
        measured, total = amplitudes[frames[k]], F(0)
        for mode in range(waves.shape[1]):
            wave = waves[k, mode]
            for i in range(len(measured)):
                factor[i] = (
                    (factor[i] if mode else background + F(1e-20)) + wave[2 * i] ** 2 + wave[2 * i + 1] ** 2
                )
        for i in range(len(measured)):
            size = np.sqrt(factor[i])
            miss = measured[i] - size if measured[i] >= 0 else F(0)
            total += miss * miss
            step = miss / size
            if photon > 0:
                counted = measured[i] * measured[i]
                if measured[i] >= 0 and max(counted, factor[i]) < F(FEW_PHOTONS) * photon:
                    step = (counted - factor[i]) / (F(2) * factor[i] + F(DAMPING) * photon)
            factor[i] = step
        for mode in range(waves.shape[1]):
            wave = waves[k, mode]
            for i in range(len(measured)):
                wave[2 * i] *= factor[i]
                wave[2 * i + 1] *= factor[i]
        error += float(total)
    return error


@leaf
def accumulate_gradients(
    probe: Array, windows: Array, steps: Array, gradients: Array, probe_gradient: Array, probe_weight: Array
) -> None:
    """From the `steps` of the exit waves: each window's gradient, and the probe's summed one."""
    for frame in range(len(windows)):
        window, gradient = windows[frame], gradients[frame]
        for mode in range(len(probe)):
            step, light, total = steps[frame, mode], probe[mode], probe_gradient[mode]
            for i in range(len(window)):
                total[i] += np.conj(window[i]) * step[i]
            if mode == 0:
                for i in range(len(window)):
                    gradient[i] = np.conj(light[i]) * step[i]
            else:
                for i in range(len(window)):
                    gradient[i] += np.conj(light[i]) * step[i]
        for i in range(len(window)):
            probe_weight[i] += window[i].real * window[i].real + window[i].imag * window[i].imag


@leaf
def shifts(windows: Array, gradients: Array, light: Array, out: Array) -> None:
    """The least-squares move of each window along rows and columns, from every second row."""
    for frame in range(len(windows)):
        down = across = down_weight = across_weight = F(0)
        for row in range(1, windows.shape[1] - 1, 2):
            above, here, below = windows[frame, row - 1], windows[frame, row], windows[frame, row + 1]
            gradient, weight = gradients[frame, row], light[row]
            for i in range(len(here) - 4):
                dy, dx = below[i + 2] - above[i + 2], here[i + 4] - here[i]
                down += dy * gradient[i + 2]
                across += dx * gradient[i + 2]
                down_weight += dy * dy * weight[i + 2]
                across_weight += dx * dx * weight[i + 2]
        floor = 0.05 * (down_weight + across_weight) + 1e-30  # a lone edge fixes no move along itself
        out[frame, 0], out[frame, 1] = 2 * down / (down_weight + floor), 2 * across / (across_weight + floor)


@leaf
def update_object(
    plane: Array,
    total: Array,
    weight: Array,
    corners: Array,
    gradients: Array,
    light: Array,
    first: int,
    stop: int,
    step: float,
    floor: float,
    line: Array,
) -> None:
    """Move rows `first` to `stop` of `plane` by the summed `gradients` over the summed `light`.

    `total` and `weight` are scratch like `plane`, zero before and after.
    """
    rows, width = gradients.shape[1], gradients.shape[2]
    for frame in range(len(corners)):
        top, a, b, c, d = _taps(corners[frame, 0])
        left, e, f, g, h = _taps(corners[frame, 1])
        near = int(corners[frame, 0] + 0.5), 2 * int(corners[frame, 1] + 0.5)
        for row in range(max(0, first - top), min(rows, stop - top)):
            p0, p1 = gradients[frame, min(row + 1, rows - 1)], gradients[frame, row]
            p2, p3 = gradients[frame, max(row - 1, 0)], gradients[frame, max(row - 2, 0)]
            line[:4] = 0
            line[width + 4 : width + 6] = 0
            for i in range(width):
                line[i + 4] = a * p0[i] + b * p1[i] + c * p2[i] + d * p3[i]
            out, summed = total[top + row, 2 * left :], weight[top + row, near[1] :]
            lit = light[max(0, row + top - near[0])]
            for i in range(width):
                out[i] += e * line[i + 6] + f * line[i + 4] + g * line[i + 2] + h * line[i]
            for i in range(width):
                summed[i] += lit[i]
    for row in range(first, stop):
        low, high = plane.shape[1], 0
        for frame in range(len(corners)):
            if 0 <= row - int(corners[frame, 0]) < rows:
                low, high = (
                    min(low, 2 * int(corners[frame, 1])),
                    max(high, 2 * int(corners[frame, 1]) + width + 2),
                )
        out, gradient, summed = plane[row, low:high], total[row, low:high], weight[row, low:high]
        for i in range(len(out)):
            out[i] += F(step) * gradient[i] / (summed[i] + F(floor))
            gradient[i] = summed[i] = 0
