"""Activity detection with default settings, beside the paper's pursuits."""

import tempfile

import numpy as np
from common import figure, heading, peak_megabytes, run

from sparsense.apps.mmtc import detect_activity
from sparsense.datasets import simulate_mmtc, write_result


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


if __name__ == "__main__":
    run(known_count, unknown_count, crowded, memory)
