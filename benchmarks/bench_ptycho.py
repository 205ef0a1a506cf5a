"""Ptychography with default settings. PtyLab's figures are those published with the data."""

import numpy as np
from common import DATA, figure, heading, run, timed
from scipy import fft

from sparsense.apps.ptychography import reconstruct
from sparsense.apps.ptychography.comparison import object_error
from sparsense.datasets import read_ptychography, simulate_ptychography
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
    short, long = (timed(lambda n=n: reconstruct(star, iterations=n), 3)[1] for n in (4, 24))
    figure(
        f"{(long - short) / 20 * 1e3:.0f} ms a sweep on {workers} thread(s)",
        (long - short) / 20 / floor,
        "<=",
        2,
    )


def priors():
    heading("Simulated, 3 seeds: gain of each prior in dB of the object's error")
    for name, scene in (
        ("low dose, 3,000 photons a frame", {"photons": 3e3}),
        ("half the scan points, 30,000 photons", {"photons": 3e4, "frames": 72, "step": 8.5}),
    ):
        gains = {"sparse": [], "block": [], "tree": []}
        for scan in (simulate_ptychography(**scene, rng=seed) for seed in range(100, 103)):
            plain = reconstruct(scan)
            for prior, found in gains.items():
                found.append(
                    object_error(plain, scan.true_object)
                    - object_error(reconstruct(scan, prior=prior), scan.true_object, plain)
                )
        for prior, found in gains.items():
            figure(f"{name}, {prior}", np.mean(found), ">=", 3)


def measured_quarter():
    heading("The star from every fourth frame: distance from the full reconstruction in dB")
    star = read_ptychography(STAR)
    full, quarter = reconstruct(star), star.isel(frame=slice(None, None, 4))
    plain = reconstruct(quarter)
    figure(
        "tree beside plain",
        object_error(reconstruct(quarter, prior="tree"), full.object, plain),
        "<",
        object_error(plain, full.object),
    )


if __name__ == "__main__":
    run(measured_errors, measured_speed, priors, measured_quarter)
