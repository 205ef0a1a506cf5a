"""Scenes for `reconstruct`, without a first probe. Right is a phase that correlates with the truth by over
0.9, and is 0.9 to 1.1 of it (0.8 to 1.2 under 1e5 photons a frame).

Both are taken within the scanned area, smoothed over a pixel and a half, at the best shift and phase slope.
Where the scan is mirrored or turned by over 45 degrees, the twin image counts too: the frames fit both.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from common import spelled
from scipy import fft, ndimage
from stress import Stress

from sparsense.apps import ptychography
from sparsense.datasets.simulators.beamlines import BEAMS, simulate_beamline

# The object may lie so many pixels aside, with its probe.
SHIFT = 8
# So many more pixels are smoothed, since the filter's edge would bend the phase.
MARGIN = 4


@dataclass
class Scene:
    scan: xr.Dataset
    options: dict

    def __str__(self):
        return spelled({k: v for k, v in self.options.items() if v})


def scene(rng):
    probe, rows = str(rng.choice(["defocused", "focused", "pinhole"])), int(rng.integers(48, 81))
    shape = rows, rows if rng.random() < 0.7 else int(rng.integers(48, 81))
    width = float(rng.uniform(10, 16) if probe == "focused" else rng.uniform(0.25, 0.5) * min(shape))
    overlap = float(rng.uniform(0.6, 0.9))
    options = {
        "beam": str(rng.choice(list(BEAMS))),
        "probe": probe,
        "shape": shape,
        "points": int(np.clip(50 / (width * (1 - overlap)), 10, 22)),
        "width": width,
        "overlap": overlap,
        "photons": float(10 ** rng.uniform(4, 8)),
        "rotation": float(rng.uniform(-180, 180)) * (rng.random() < 0.4),
        "mirrored": bool(rng.random() < 0.2),
        "hot_pixels": int(rng.integers(1, 6)) * (rng.random() < 0.3),
        "gap": int(rng.integers(1, 4)) * (rng.random() < 0.3),
        "blank_frames": int(rng.integers(1, 5)) * (rng.random() < 0.3),
        "background": float(rng.uniform(0, 0.5)) * (rng.random() < 0.3),
        "gain": float(10 ** rng.uniform(-1, 2)) if rng.random() < 0.3 else 1.0,
    }
    return Scene(simulate_beamline(**options, rng=rng), options)


def epie(scene, sweeps=50):
    """The plain method (Maiden and Rodenburg, 2009), from a disc of the probe's true width."""
    scan, rng = scene.scan, np.random.default_rng(0)
    amplitudes, shape = fft.ifftshift(np.sqrt(scan.intensity.values), (1, 2)), scan.intensity.shape[1:]
    places = scan.position.values / float(scan.x[1] - scan.x[0])
    corners = np.rint(places - places.min(axis=0)).astype(int)
    image = np.ones(corners.max(axis=0) + shape, np.complex64)
    probe = np.hypot(*(np.indices(shape) - np.reshape(shape, (2, 1, 1)) // 2)) < scene.options["width"] / 2
    probe = (probe * np.sqrt(np.mean(amplitudes**2) / probe.mean())).astype(np.complex64)
    for sweep in range(sweeps):
        for frame in rng.permutation(len(corners)):
            top, left = corners[frame]
            window = image[top : top + shape[0], left : left + shape[1]]
            far = fft.fft2(probe * window, norm="ortho")
            change = fft.ifft2(far * (amplitudes[frame] / (np.abs(far) + 1e-9) - 1), norm="ortho")
            step = change * window.conj() / np.max(np.abs(window) ** 2)
            window += change * probe.conj() / np.max(np.abs(probe) ** 2)
            probe += step * (sweep > 0)
    values = {"object": (("y", "x"), image), "corner": (("frame", "axis"), corners)}
    return xr.Dataset(values | {"probe": (("mode", "row", "column"), probe[None])})


def flattened(phase):
    phase = phase - phase.mean()
    for ramp in np.indices(phase.shape) - (np.reshape(phase.shape, (2, 1, 1)) - 1) / 2:
        phase = phase - ramp * np.sum(ramp * phase) / np.sum(ramp**2)
    return phase


def agreement(scene, answer):
    """The correlation of the phases, and ours over the true one."""
    light = np.sum(np.abs(answer.probe.values) ** 2, axis=0)
    middle = np.rint(answer.corner.values.mean(axis=0) + ndimage.center_of_mass(light)).astype(int)
    half = int(0.4 * np.ptp(scene.scan.true_position.values[:, 0]) / float(scene.scan.x[1] - scene.scan.x[0]))
    half += MARGIN
    patch = answer.object.values[tuple(slice(max(0, at - half), at + half) for at in middle)]
    slopes = [np.angle(np.vdot(patch, np.roll(patch, -1, axis))) for axis in (0, 1)]
    patch = patch * np.exp(-1j * np.tensordot(slopes, np.indices(patch.shape), 1))
    smooth = ndimage.gaussian_filter(np.angle(patch * patch.sum().conj()), 1.5)
    ours = flattened(smooth[MARGIN:-MARGIN, MARGIN:-MARGIN])
    truth = ndimage.gaussian_filter(np.angle(scene.scan.true_object.values), 1.5)
    twin = scene.options["mirrored"] or abs(scene.options["rotation"]) > 45
    found = []
    for whole in (truth, -truth[::-1, ::-1])[: 1 + twin]:
        spline = ndimage.spline_filter(whole)
        for shift in np.reshape(np.mgrid[-SHIFT : SHIFT + 0.1 : 0.5, -SHIFT : SHIFT + 0.1 : 0.5], (2, -1)).T:
            corner = (np.array(whole.shape) - ours.shape) / 2 + shift
            part = flattened(ndimage.affine_transform(spline, [1, 1], corner, ours.shape, prefilter=False))
            product, power = np.sum(part * ours), np.sum(part**2) + 1e-30
            found.append((product / np.sqrt(power * np.sum(ours**2) + 1e-30), product / power))
    return max(found)


def is_right(scene, answer):
    if not np.isfinite(answer.object.values).all():
        return False
    correlation, scale = agreement(scene, answer)
    return correlation > 0.9 and abs(scale - 1) <= (0.1 if scene.options["photons"] >= 1e5 else 0.2)


def draw(scene, result):
    return ptychography.plot(result, str(scene)[:120])


STRESS = Stress(scene, lambda scene: ptychography.reconstruct(scene.scan), epie, is_right, draw, scenes=40)
