"""Ultrasonic inspection with default settings, beside envelope thresholding and lasso."""

import numpy as np
from common import DATA, figure, heading, run
from scipy.signal import find_peaks

from sparsense.apps.ndt import indication_table, inspect
from sparsense.apps.ndt.conditioning import condition
from sparsense.datasets import read_scan, simulate_weld

HALF_PERIOD = 1e-7


def f1(trace, time, scene):
    """Of the flaws' arrivals alone, matched one to one within half a period. Wall echoes are set aside."""
    hits = found = 0
    for index, arrivals in enumerate(scene.true_time.values.T):
        picks = [t for t in time[trace == index] if np.abs(arrivals[:2] - t).min() > HALF_PERIOD]
        found += len(picks)
        for arrival in arrivals[2:][np.isfinite(arrivals[2:])]:
            if (
                picks
                and abs((nearest := min(picks, key=lambda t, a=arrival: abs(t - a))) - arrival) <= HALF_PERIOD
            ):
                picks.remove(nearest)
                hits += 1
    return 2 * hits / (found + np.isfinite(scene.true_time.values[2:]).sum())


def peaks(envelope, time, height):
    found = [(i, time[j]) for i, row in enumerate(envelope) for j in find_peaks(row, height, distance=3)[0]]
    return np.reshape(found, (-1, 2)).T


def welds():
    heading("TOFD welds, 10 seeds: F1 of the flaws' arrivals; the peers' thresholds are tuned on the truth")
    for snr in (6, 0):
        ours, lasso, envelope = [], [], []
        for scene in (simulate_weld(snr=snr, rng=seed) for seed in range(100, 110)):
            result, sparse = inspect(scene.data), inspect(scene.data, method="lasso")
            trace, sample = np.nonzero(result.event.values)
            ours.append(f1(trace, result.time.values[sample], scene))
            heights, filtered = (
                (0.03, 0.06, 0.1, 0.15, 0.2, 0.25, 0.3),
                np.abs(condition(scene.data.values).signal),
            )
            for scores, picture in ((lasso, np.abs(sparse.reflectivity.values)), (envelope, filtered)):
                scores.append([f1(*peaks(picture, result.time.values, height), scene) for height in heights])
        others = f"lasso {np.mean(lasso, axis=0).max():.2f}, envelope {np.mean(envelope, axis=0).max():.2f}"
        figure(f"{snr} dB ({others})", np.mean(ours), *((">=", 0.9) if snr == 6 else ()))


def resolution():
    heading(
        "Two equal echoes half a pulse length (at -20 dB) apart, 6 dB, 12 phases: share of traces with both"
    )
    time, shares, rng = np.arange(600) * 1e-8, [], np.random.default_rng(100)

    def echo(arrival, phase):
        return np.exp(-0.5 * ((time - arrival) / 1.2e-7) ** 2) * np.cos(
            2 * np.pi * 5e6 * (time - arrival) + phase
        )

    for phase in np.linspace(0, 2 * np.pi, 12, endpoint=False):
        clean = np.tile(0.5 * echo(2e-6, 0) + 0.5 * echo(2.26e-6, phase) + echo(4.5e-6, 1), (60, 1))
        result = inspect(clean + 0.5 * clean.std() * rng.standard_normal(clean.shape), 1e-8)
        near = [
            (result.event.sel(time=slice(t - HALF_PERIOD, t + HALF_PERIOD)) > 0).sum("time") == 1
            for t in (2e-6, 2.26e-6)
        ]
        shares.append(float((near[0] & near[1]).mean()))
    figure(f"mean (worst phase {min(shares):.2f})", np.mean(shares), ">=", 0.9)


def measured_blocks():
    for name in ("exp_data.mat7.mat", "exp_data.mat73.mat", "contact_notch_aluminium.mat"):
        heading(name)
        result = inspect(read_scan(DATA / "ndt" / name))
        table = indication_table(result)
        notch = table[table.kind == "indication"].sort_values("amplitude_db").iloc[-1]
        traces = int((result.event == notch.event).sum())
        figure(
            "strongest indication",
            f"{notch.time_of_flight_us:.2f} us, {notch.amplitude_db:.0f} dB, one event over {traces} traces",
        )
        figure("back-wall events", int((table.kind == "back wall").sum()))
        thickness = float(result.thickness.median()) * 1e3
        figure(
            f"thickness {thickness:.2f} mm, off 40 by",
            abs(thickness - 40),
            *(("<=", 1.5) if "exp" in name else ()),
        )


if __name__ == "__main__":
    run(welds, resolution, measured_blocks)
