"""Activity detection with default settings, beside the paper's pursuits."""

import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from multiprocessing import get_context

import numpy as np
import pandas as pd
import stress_mmtc
from common import figure, heading, peak_megabytes, run, timed
from scipy import fft
from stress import REPORTED

from sparsense.apps.mmtc import detect_activity, detect_preambles
from sparsense.datasets import prach_preambles, simulate_mmtc, simulate_prach, write_result
from sparsense.operators import InputWarning

RATES, PEERS = (0.01, 0.001), (stress_mmtc.correlator, stress_mmtc.covariance_method)
BANDS = {
    "length": (31, 95, 282, 839),
    "ratio": (0.4, 2, 6, 21),
    "antennas": (0, 1, 7, 64),
    "load": (0, 0.33, 0.67, 1),
    "spread": (0, 13, 27, 40),
}
IMPAIRMENTS = ("off_grid", "timing_offset", "frequency_offset", "spur", "interferer", "correlation")


def rates(frames, scene, **options):
    """Shares of active users missed and of idle users declared active."""
    found, true = [], []
    for seed in range(1000, 1000 + frames):
        f = simulate_mmtc(**scene, rng=seed)
        found.append(
            detect_activity(
                f.received, f.pilots, f.subcarriers, int(f.fft_size), int(f.taps), **options
            ).active
        )
        true.append(f.true_active)
    found, true = np.array(found), np.array(true)
    return (true & ~found).sum() / max(1, true.sum()), (found & ~true).sum() / (~true).sum()


def known_count():
    heading("200 users, 16 taps, 8 active with 3 each, 96 subcarriers, 10 dB, 200 frames: share missed")
    figure("auto", rates(200, {"length": 96}, active=8)[0], "<=", 0.02)
    figure("auto, Zadoff-Chu pilots", rates(200, {"length": 96, "pilots": "zadoff-chu"}, active=8)[0])
    for method in ("hihtp", "htp"):
        figure(f"{method}, told the 3 taps", rates(200, {"length": 96}, active=8, paths=3, method=method)[0])


def unknown_count():
    heading("The same with 128 subcarriers and the count unknown, 300 frames")
    for stated in (1e-3, 1e-2):
        missed, false = rates(300, {}, false_alarm=stated)
        figure(f"share missed at {stated}", missed, "<=", 0.01)
        for name, rate in (
            ("with users", false),
            ("on noise alone", rates(300, {"active": 0}, false_alarm=stated)[1]),
        ):
            figure(
                f"  false alarms {name}: {rate:.2g}, off by a factor",
                max(rate / stated, stated / max(rate, 1e-9)),
                "<=",
                2,
            )


def crowded():
    heading("2,000 users, 300 active, length 100, flat fading, 0 dB a user, 200 antennas, 5 frames")
    scene = {"users": 2000, "active": 300, "length": 100, "taps": 1, "paths": 1, "antennas": 200, "snr": 0}
    figure("share missed, count known", rates(5, scene | {"snr_per_user": True}, active=300)[0], "<=", 0.01)
    missed, false = rates(5, scene | {"snr_per_user": True})
    figure(f"share missed, count unknown (false alarms {false:.2g} at a stated 0.001)", missed, "<=", 0.01)
    figure("share missed, count known, 0 dB for all users together", rates(5, scene, active=300)[0])


def memory():
    heading("10,000 users x 64 taps, 40 active, 800 subcarriers")
    with tempfile.TemporaryDirectory() as folder:
        frame = simulate_mmtc(10_000, 40, length=800, fft_size=2048, taps=64, rng=1000)
        write_result(frame.drop_vars("true_impulse_response"), f"{folder}/f.nc")
        code = f"""
from sparsense.apps.mmtc import detect_activity
from sparsense.datasets import read_frame
frame = read_frame("{folder}/f.nc")
truth = frame.pop("true_active")
assert detect_activity(**frame).active[truth > 0].all()"""
        figure("peak MB, all found", peak_megabytes(code), "<", 500)


def _errors(seed):
    """Of a stress scene: what was drawn, and the counts that `stress_bands` adds up."""
    scene = stress_mmtc.scene(np.random.default_rng(seed))
    true = scene.frame.true_active.values
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        scores = [f(scene).score.values for f in (stress_mmtc.solve, *PEERS)]
    counts = [np.sum(~true), np.sum(true)]
    for rate in RATES:
        false = int(np.sum(scores[0][~true] > -np.log(rate)))
        # Each method gets the threshold at which it has as many false alarms in this frame as we have.
        edges = [np.sort(score[~true])[::-1][min(false, np.sum(~true) - 1)] for score in scores]
        counts += [false, *(np.sum(score[true] <= edge) for score, edge in zip(scores, edges, strict=True))]
    ratio = scene.options["users"] / scene.options["length"]
    return scene.options | {"load": scene.load, "ratio": ratio}, counts


def stress_bands(seeds=range(REPORTED, REPORTED + 200)):
    heading(f"{len(seeds)} stress frames, by band: false alarms over the stated rate, and users missed")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        drawn, counts = zip(*pool.map(_errors, seeds), strict=True)
    drawn, counts = pd.DataFrame(drawn), np.array(counts)
    bands = {
        "all": drawn.length > 0,
        "empty": drawn.active == 0,
        "part of the band": drawn.band < drawn.fft_size,
    }
    for name, edges in BANDS.items():
        bands |= {f"{name} {a} to {b}": (drawn[name] > a) & (drawn[name] <= b) for a, b in pairwise(edges)}
    bands |= {name: ~drawn[name].isin([0, -np.inf]) for name in IMPAIRMENTS}
    for name, chosen in bands.items():
        (idle, active), by_rate = np.split(counts[chosen].sum(axis=0), [2])
        for rate, (false, ours, *peers) in zip(RATES, by_rate.reshape(len(RATES), -1), strict=True):
            figure(f"{name}, at {rate}: {false} false of {idle}, a factor of", false / idle / rate, "<", 2)
            figure(
                f"  missed of {active} (correlator {peers[0]}, covariance {peers[1]})", ours, "<=", min(peers)
            )


def plain_prach(iq, fs, root_index, cyclic_shift, cancel):
    """Format 0: an FFT and an inverse FFT for each root, and the peak in each preamble's window.

    With `cancel`, the strongest peak is taken off the subcarriers and the search is repeated.
    """
    size, each, tones = round(fs / 1250), 839 // cyclic_shift, np.arange(-419, 420)
    roots = prach_preambles(root_index, cyclic_shift)[:, ::each].T
    y, found = fft.fft(iq[round(3168 * fs / 30.72e6) :][:size])[tones], set()
    lags = (np.arange(2 * cyclic_shift) / 2 - cyclic_shift * np.arange(each)[:, None]) % 839
    lags = np.rint(lags * 2048 / 839).astype(int) % 2048
    while True:
        power = np.abs(fft.ifft(y * roots.conj(), 2048, norm="forward")) ** 2 / np.vdot(y, y).real
        peaks = power[:, lags].max(axis=2).ravel()[:64]
        above = np.flatnonzero(peaks > np.log(2 * cyclic_shift * 64 / 1e-3))
        if not cancel or not len(above):
            return sorted(found | set(above))
        found.add(int(np.argmax(peaks)))
        root, shift = divmod(int(np.argmax(peaks)), each)
        atom = roots[root] * np.exp(
            -2j * np.pi * tones * lags[shift, np.argmax(power[root, lags[shift]])] / 2048
        )
        y = y - atom * np.vdot(atom, y) / 839


def prach():
    heading("A PRACH occasion of format 0 with 0, 1 and 3 phones at -10 to 10 dB: time over a correlator's")
    for fs, shift in ((1.92e6, 13), (30.72e6, 46), (30.72e6, 119)):
        times = np.zeros(3)
        for sent in ([], [5], [5, 21, 47]):
            iq = simulate_prach(sent, cyclic_shift=shift, fs=fs, snr=-10, spread=20, rng=1000).iq
            methods = [partial(detect_preambles, iq)]
            methods += [partial(plain_prach, iq.values, fs, 22, shift, cancel) for cancel in (True, False)]
            times += [timed(method, 10)[1] / 3 for method in methods]
        name = f"{fs / 1e6:g} MHz, cyclic shift {shift} ({times[0] * 1e3:.0f} ms)"
        figure(f"{name}, with cancellation", times[0] / times[1], "<=", 20)
        figure(f"{name}, one pass", times[0] / times[2], "<=", 20)


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, which fill the cores
    warnings.simplefilter("ignore", InputWarning)
    run(known_count, unknown_count, crowded, memory, prach, stress_bands)
