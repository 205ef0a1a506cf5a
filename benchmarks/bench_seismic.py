"""Seismic deconvolution with default settings, beside PyLops FISTA."""

import numpy as np
import pylops
from common import DATA, figure, heading, peak_megabytes, run, timed
from scipy.ndimage import maximum_filter1d

from sparsense.apps.deconvolution import deconvolve, horizon_table
from sparsense.datasets import read_section, simulate_seismic, simulate_strata, simulate_structures
from sparsense.recovery import alpha_for_shift, ssr, within_shift

LINE = DATA / "seismic" / "31_81_PR.sgy"


def fista(data, wavelet, share):
    """300 iterations at lambda = share * max|A^T d|. PyLops thresholds at eps / 2."""
    op = pylops.signalprocessing.Convolve1D(
        data.shape, wavelet, offset=len(wavelet) // 2, axis=1, dtype=data.dtype
    )
    weight = share * np.abs(op.H @ data).max()
    step = 1 / np.abs(np.fft.rfft(wavelet, 4096)).max() ** 2
    x = pylops.optimization.sparsity.fista(op, data.ravel(), niter=300, eps=2 * weight, alpha=step)[0]
    return x.reshape(data.shape), (op @ x).reshape(data.shape)


def near(mask):
    return maximum_filter1d(mask, 3, axis=1)


def f1(estimate, truth):
    found, true = np.abs(estimate) > 0.1, np.abs(truth) > 0.1
    precision, recall = (
        (found & near(true)).sum() / max(1, found.sum()),
        (true & near(found)).sum() / true.sum(),
    )
    return 2 * precision * recall / max(precision + recall, 1e-12)


def quality(data, x, fit):
    spikes = x != 0
    lonely = (spikes[:-1] & ~near(spikes)[1:]).sum() / spikes[:-1].sum()
    return np.linalg.norm(data - fit) / np.linalg.norm(data), spikes.mean(), lonely


def measured_line():
    heading("31_81_PR.sgy")
    data = read_section(LINE).values
    pulse = np.fft.irfft(np.abs(np.fft.rfft(data)).mean(axis=0))
    pulse = np.r_[pulse[-20:], pulse[:21]] * np.hanning(41)
    peer, peer_time = timed(lambda: fista(data, (pulse / np.linalg.norm(pulse)).astype(data.dtype), 0.05))
    ours, our_time = timed(lambda: deconvolve(data, dt=0.004), 4)
    names = "relative residual", "share of non-zeros", "share of spikes without a neighbour"
    mine = quality(data, ours.reflectivity.values, ours.fit.values)
    for name, a, b, target in zip(names, mine, quality(data, *peer), (0.435, 0.12, 0.09), strict=True):
        figure(name, a, "<=", target)
        figure("  FISTA", b)
    figure(f"speed-up ({our_time:.2f} s beside {peer_time:.1f} s)", peer_time / our_time, ">=", 10)
    longer = np.concatenate([data, data[::-1]] * 5)
    figure(
        "time for ten times the traces",
        timed(lambda: deconvolve(longer, dt=0.004), 2)[1] / our_time,
        "<=",
        12,
    )
    command = f"""
import tempfile
from sparsense.apps.cli import app
with tempfile.TemporaryDirectory() as d:
    app(["seismic", {str(LINE)!r}, "-o", d + "/a.nc", "--plot", d + "/a.png"], standalone_mode=False)"""
    figure("peak MB of the whole command", peak_megabytes(command), "<", 500)


def simulated_sections():
    heading("Simulated sections, 10 seeds; FISTA's weight is tuned on the truth")
    for snr, target in ((0, 0.95), (-5, 0.96)):
        scenes = [simulate_seismic(snr=snr, rng=seed) for seed in range(100, 110)]
        ours = [
            f1(deconvolve(s.data, wavelet=s.wavelet).reflectivity.values, s.reflectivity.values)
            for s in scenes
        ]
        figure(f"F1 at {snr} dB (worst {min(ours):.3f})", np.mean(ours), ">=", target)
        peer = [
            np.mean(
                [f1(fista(s.data.values, s.wavelet.values, share)[0], s.reflectivity.values) for s in scenes]
            )
            for share in (0.08, 0.12, 0.16, 0.2, 0.25)
        ]
        figure("  FISTA", max(peer))
    noise = np.random.default_rng(100).standard_normal((2000, 500))
    figure(
        "spikes in a million samples of noise", np.count_nonzero(deconvolve(noise, 0.004, "ricker:25").event)
    )


def faulted_cubes():
    heading("Cubes of 24 x 64 x 300 with one or two faults at 10 dB, 10 seeds: blocks of strong reflectors")
    covered, errors, leaks = [], [], []
    for seed in range(100, 110):
        scene = simulate_strata(
            64, 300, lines=24, kind="sparse", snr=10, dip=0.08, faults=1 + seed % 2, rng=seed
        )
        picks = horizon_table(deconvolve(scene.data))
        for index in np.flatnonzero(np.abs(scene.coefficient.values) > 0.5):
            time, block = (
                scene[name].values[..., index].ravel() / unit
                for name, unit in (("time_of", 0.004), ("block", 1))
            )
            near = picks.assign(error=picks.time_s / 0.004 - time[picks.trace], block=block[picks.trace])
            near = near[near.error.abs() < 1.5]
            for number in np.unique(block):
                inside = block == number
                if inside.sum() >= 50 and time[inside].min() > 10 and time[inside].max() < 290:
                    own = near[near.block == number]
                    best = own[own.horizon == own.horizon.mode().min()]
                    covered.append(len(best) / inside.sum())
                    errors.append(np.sqrt(np.mean(best.error**2)))
                    leaks.append(np.mean(block[picks.trace[picks.horizon == best.horizon.min()]] != number))
    figure(f"least share of a block in one horizon, of {len(covered)}", min(covered), ">=", 0.9)
    figure("  blocks covered to 90%", np.mean(np.array(covered) >= 0.9))
    figure("  blocks whose horizon has a tenth of its picks beyond a fault", np.mean(np.array(leaks) > 0.1))
    figure("greatest rms error in samples", np.nanmax(errors), "<=", 0.3)


def paper_structures():
    heading("32 x 32 structures, 20 seeds: l1 error over |X|_1, after scaling to that norm")

    def error(x, truth):
        return np.abs(x * truth.sum() / max(np.abs(x).sum(), 1e-300) - truth).sum() / truth.sum()

    for kind in ("diagonal", "oscillating", "rows"):
        for psnr in (24.92, 12.46, 1.97):
            scores = {}
            for seed in range(100, 120):
                A, Y, X = simulate_structures(kind, psnr, seed)
                given = {"alpha": alpha_for_shift(A, 0 if kind == "rows" else 1), "nonnegative": True}
                given["measurement_similarity"] = within_shift(32, 1)
                runs = {"auto": ssr(A, Y, **given, atom_position=np.arange(32))}
                runs["projected gradient"] = ssr(
                    A, Y, **given, method="projected-gradient", max_iterations=3000
                )
                for threshold in (0.5, 1, 1.5, 2, 3):
                    runs[threshold] = ssr(A, Y, method="lasso", threshold=threshold, nonnegative=True)
                for name, result in runs.items():
                    scores.setdefault(name, []).append(error(result.x, X))
            mean = {name: np.mean(values) for name, values in scores.items()}
            auto, paper = mean.pop("auto"), mean.pop("projected gradient")
            figure(
                f"{kind}, PSNR {psnr}",
                f"auto {auto:.2f}, paper {paper:.2f}, tuned lasso {min(mean.values()):.2f}",
            )


if __name__ == "__main__":
    run(measured_line, simulated_sections, faulted_cubes, paper_structures)
