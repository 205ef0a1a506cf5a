"""Ultrasonic inspection by default, beside envelope thresholding, lasso, gates and delay-and-sum."""

import h5py
import numba
import numpy as np
from common import DATA, figure, heading, peak_megabytes, run, timed
from scipy.signal import find_peaks, hilbert

from sparsense.apps.ndt import indication_table, inspect, wall_thickness
from sparsense.apps.ndt.conditioning import condition
from sparsense.datasets import read_scan, simulate_capture, simulate_plate, simulate_raster, simulate_weld
from sparsense.recovery import TFM, travel_time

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


def precision():
    heading("Plates of 5 to 50 mm with a rough back wall, 100 MHz, noise at -50 dB: the largest error in mm")
    for mode in ("contact", "immersion"):
        errors = []
        for seed, thickness in enumerate(np.geomspace(0.005, 0.05, 10)):
            plate = simulate_plate(100, thickness, mode=mode, roughness=1e-4, delay=5e-7, rng=100 + seed)
            errors.append(
                np.abs(wall_thickness(plate.data).thickness - plate.true_thickness).values.max() * 1e3
            )
        figure(mode, np.max(errors), "<=", 0.05)


RASTER = {"shape": (111, 40), "flaws": [(0.03, 0.02, 0.006, 0.2)], "pits": [(0.08, 0.015, 0.005, 0.007)]}


def raster():
    heading("A raster of 111 x 40 x 564")
    scan = simulate_raster(**RASTER, rng=0)

    def two_gates():
        envelope = np.abs(hilbert(scan.values))
        return 360 + envelope[..., 360:].argmax(axis=-1) - envelope[..., :360].argmax(axis=-1)

    plain, ours = timed(two_gates, 7)[1], timed(lambda: wall_thickness(scan), 7)[1]
    figure(f"thickness map ({ours:.2f} s) over a Hilbert transform and two gates", ours / plain, "<=", 5)
    figure("the whole inspection, in s", timed(lambda: inspect(scan), 2)[1])
    code = "from sparsense.apps.ndt import *\nfrom sparsense.datasets import *\nimport io\n"
    figure(
        "its MB, with the picture",
        peak_megabytes(f"{code}plot(inspect(simulate_raster(**{RASTER}, rng=0))).savefig(io.BytesIO())"),
        "<",
        1000,
    )


@numba.njit(parallel=True, fastmath=True)
def delay_and_sum(data, tx, rx, times):
    image = np.zeros(times.shape[0], np.complex64)
    for pixel in numba.prange(len(image)):
        total = np.complex64(0)
        for pair in range(len(tx)):
            delay = times[pixel, tx[pair]] + times[pixel, rx[pair]]
            at = int(delay)
            if at < data.shape[1] - 1:
                total += data[pair, at] + (delay - np.float32(at)) * (data[pair, at + 1] - data[pair, at])
        image[pixel] = total
    return image


def tfm():
    heading("TFM of 64 elements on 256 x 256 pixels: time over a plain Numba delay-and-sum, on all cores")
    capture = simulate_capture(64, flaws=[(0.02, 0.015, 0.3)], rng=0)
    x, step = np.arange(64) * 6e-4, float(capture.time[1])
    offsets = x[:, None, None] - np.linspace(0, x[-1], 256)[:, None]
    times = (travel_time(offsets, np.linspace(0.001, 0.03, 256), capture.velocity) / step).astype(np.float32)
    by_pixel = np.ascontiguousarray(times.reshape(64, -1).T)
    for name, pairs in (("full", capture), ("half", capture[capture.tx <= capture.rx])):
        data, tx, rx = hilbert(pairs.values).astype(np.complex64), pairs.tx.values, pairs.rx.values
        theirs, plain = timed(lambda: delay_and_sum(data, tx, rx, by_pixel), 5)  # noqa: B023
        image, ours = timed(lambda: TFM(tx, rx, times, data.shape[1]).H @ data.ravel(), 5)  # noqa: B023
        difference = np.abs(image - theirs).max() / np.abs(theirs).max()
        figure(f"{name} matrix (images differ by {difference:.0e})", ours / plain, "<=", 1)


def measured_field():
    folder = DATA / "ndt" / "field"
    heading("Steel step block, 28 A-scans")
    with h5py.File(folder / "calibration_block_5steps_1018steel.h5") as root:
        found = [
            wall_thickness(root[name]["signal"][:], 1 / 60e6, velocity=5920).thickness[0] for name in root
        ]
    error = np.abs(np.multiply(found, 1e3) - np.repeat([10, 15, 25], [22, 3, 3]))
    figure(f"within 0.5 mm (the worst is off by {error.max():.2f})", int(np.sum(error < 0.5)), ">=", 27)
    for name, velocity in (("LineScan2D_PinsPlexiAluSDH.mat", None), ("CopperBlock_2degtTilt.mat", 4660)):
        heading(name)
        result = inspect(read_scan(folder / name), velocity=velocity)
        flaws = indication_table(result).query("kind == 'indication'")
        figure("thickness in mm", float(result.thickness.median()) * 1e3)
        figure(f"{len(flaws)} indications at", flaws.depth_mm.round(1).tolist())
        figure("their lengths", flaws.length_mm.round(1).tolist())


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
    run(welds, resolution, precision, raster, tfm, measured_field, measured_blocks)
