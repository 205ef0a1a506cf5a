"""Ptychography with default settings. PtyLab's figures are those published with the data."""

import numpy as np
from common import DATA, figure, heading, run, timed
from scipy import fft, ndimage, signal
from stress_ptycho import Scene, agreement, flattened

from sparsense.apps.ptychography import reconstruct
from sparsense.apps.ptychography.comparison import object_error
from sparsense.datasets import read_ptychography, simulate_ptychography
from sparsense.datasets.simulators.beamlines import simulate_beamline
from sparsense.recovery.runtime import thread_count

STAR = DATA / "phase/siemens_star_cpm.hdf5"


def final(result):
    return float(result.amplitude_error[-1])


def measured_errors():
    heading("Amplitude error of the result")
    star = read_ptychography(STAR)
    for name, scan, options, target in (
        ("star", star, {}, 0.0156),
        ("star, 3 modes", star, {"modes": 3}, 0.0107),
        ("star without its probe_guess", star.drop_vars("probe_guess"), {}, 0.0156),
        ("blood smear", DATA / "phase/bloodsmear_green_fpm.hdf5", {}, 0.0241),
        ("PETRA III", DATA / "phase/PETRAIII_P25_Near_Field_Ptycho.cxi", {"focus_distance": 3.65e-3}, None),
    ):
        result, seconds = timed(lambda scan=scan, options=options: reconstruct(scan, **options))
        figure(
            f"{name}, {result.sizes['iteration']} sweeps in {seconds:.1f} s",
            final(result),
            *(("<=", target) if target else ()),
        )


def measured_speed():
    heading("A one-mode sweep of the star, over scipy.fft's fft2 and ifft2 of all frames on the same threads")
    star, workers = read_ptychography(STAR), thread_count()
    waves = star.intensity.values.astype(np.complex64)
    floor = timed(lambda: fft.ifft2(fft.fft2(waves, workers=workers), workers=workers), 10)[1]
    short, long = (timed(lambda n=n: reconstruct(star, iterations=n, rotate=0), 3)[1] for n in (4, 24))
    figure(
        f"{(long - short) / 20 * 1e3:.0f} ms a sweep on {workers} thread(s)",
        (long - short) / 20 / floor,
        "<=",
        2,
    )


def priors():
    heading("Simulated, 3 seeds: gain of the prior in dB of the object's error")
    for name, scene in (
        ("3,000 photons a frame", {"photons": 3e3}),
        ("10,000 photons", {"photons": 1e4}),
        ("half the scan points, 30,000 photons", {"photons": 3e4, "frames": 72, "step": 8.5}),
    ):
        gains = []
        for scan in (simulate_ptychography(**scene, rng=seed) for seed in range(100, 103)):
            plain, ours = reconstruct(scan), reconstruct(scan, prior="auto")
            gains.append(object_error(plain, scan.true_object) - object_error(ours, scan.true_object, plain))
        figure(name, np.mean(gains), ">=", 3)


def phase_scale():
    heading("A lattice under a defocused electron probe that is not given, 3 seeds: the phase over the truth")
    for photons, within in ((1e4, 0.2), (1e5, 0.1), (1e7, 0.1)):
        options = {"photons": photons, "points": 16, "overlap": 0.85, "rotation": 0, "mirrored": False}
        scenes = [
            Scene(simulate_beamline("electron", **options, rng=seed), options) for seed in range(100, 103)
        ]
        scales = np.array([agreement(scene, reconstruct(scene.scan))[1] for scene in scenes])
        figure(f"{photons:.0e} photons: {scales.round(2)}, off by", np.abs(scales - 1).max(), "<=", within)


def phase_match(result, full):
    """The correlation and the slope of the middle of a result's smoothed phase on that of the `full` one."""

    def middle(one, half):
        y, x = np.rint(one.corner.values.mean(axis=0) + np.array(one.probe.shape[1:]) / 2).astype(int)
        patch = one.object.values[y - half : y + half, x - half : x + half]
        return ndimage.gaussian_filter(np.angle(patch * patch.sum().conj()), 1.5)

    ours, whole = flattened(middle(result, 56)), middle(full, 90)
    cross = signal.correlate(whole, ours, "valid")
    top, left = np.unravel_index(np.argmax(cross), cross.shape)
    part = flattened(whole[top : top + len(ours), left : left + len(ours)])
    return np.corrcoef(ours.ravel(), part.ravel())[0, 1], np.sum(ours * part) / np.sum(part**2)


def measured_subsets():
    heading("Subsets of the star without a first probe: correlation of the phase with the whole scan's")
    star = read_ptychography(STAR)
    full, bare = reconstruct(star), star.drop_vars("probe_guess")
    bare.attrs = {name: value for name, value in star.attrs.items() if name != "probe_diameter"}
    nearest = np.argsort(np.linalg.norm(star.position.values - star.position.values.mean(axis=0), axis=1))
    subsets = {"even": slice(0, None, 2), "odd": slice(1, None, 2)}
    subsets |= {f"central {count}": np.sort(nearest[:count]) for count in (100, 150, 220)}
    for name, frames in subsets.items():
        result = reconstruct(bare.isel(frame=frames))
        figure(f"{name} ({result.verdict})", phase_match(result, full)[0], ">", 0.9)
    heading("The star at a tenth of its dose, beside the full dose")
    thin = star.copy(deep=True)
    thin.intensity.values[:] = np.random.default_rng(0).binomial(star.intensity.values.astype(int), 0.1)
    plain, ours = reconstruct(thin), reconstruct(thin, prior="auto")
    figure(
        "dB with the prior", object_error(ours, full.object, plain), "<=", object_error(plain, full.object)
    )
    figure("its phase over that at full dose", phase_match(ours, full)[1], ">=", 0.8)


if __name__ == "__main__":
    run(measured_errors, measured_speed, priors, phase_scale, measured_subsets)
