"""Ptychography with default settings. PtyLab's figures are those published with the data."""

import numpy as np
from common import DATA, figure, heading, run, timed
from scipy import fft

from sparsense.apps.ptychography import reconstruct
from sparsense.apps.ptychography.gauge import well_lit
from sparsense.datasets import read_ptychography, simulate_ptychography
from sparsense.recovery.runtime import thread_count

STAR = DATA / "phase/siemens_star_cpm.hdf5"


def final(result):
    return float(result.amplitude_error[-1])


def distance(result, reference, region=None):
    """Relative error in dB where `region` is lit, at the best shift, phase ramp and scale."""
    region = (result if region is None else region).illumination
    image, truth = (
        a.interp(y=region.y, x=region.x, method="nearest").fillna(0).values
        for a in (result.object, reference)
    )
    lit = well_lit(region.values) & (image != 0) & (truth != 0)
    y, x = np.indices(image.shape)
    ky, kx = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in image.shape), indexing="ij")
    for _ in range(12):  # Gauss-Newton on a shift and a ramp
        slopes = [fft.ifft2(1j * k * fft.fft2(image)) for k in (ky, kx)]
        image = image * np.vdot(image[lit], truth[lit]) / np.vdot(image[lit], image[lit])
        slopes = [fft.ifft2(1j * k * fft.fft2(image)) for k in (ky, kx)]
        columns = np.array([a[lit] for a in (*slopes, 1j * y * image, 1j * x * image, 1j * image)])
        step = np.linalg.solve(
            (columns.conj() @ columns.T).real, (columns.conj() @ (truth - image)[lit]).real
        )
        image = fft.ifft2(fft.fft2(image) * np.exp(1j * (ky * step[0] + kx * step[1])))
        image *= np.exp(1j * (step[2] * y + step[3] * x + step[4]))
    return 20 * np.log10(np.linalg.norm((image - truth)[lit]) / np.linalg.norm(truth[lit]))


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
                    distance(plain, scan.true_object)
                    - distance(reconstruct(scan, prior=prior), scan.true_object, plain)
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
        distance(reconstruct(quarter, prior="tree"), full.object, plain),
        "<",
        distance(plain, full.object),
    )


if __name__ == "__main__":
    run(measured_errors, measured_speed, priors, measured_quarter)
