"""`locate` on imperfect arrays: error bars, verdicts, sparse arrays, faulty sensors and a real radar."""

import warnings

import numpy as np
import stress_doa_phasors as stress
from common import DATA, figure, heading, run, timed
from stress import REPORTED

from sparsense.apps.doa import locate
from sparsense.datasets import make_array, simulate_doa
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputWarning
from sparsense.operators.plane_wave import angles, unit_vectors

K = stress.WAVENUMBER


def field(positions, azimuth, elevation, rng, **options):
    directions = unit_vectors(azimuth, elevation).reshape(-1, 3)
    return simulate_doa(
        positions=positions, wavenumber=K, directions=directions, rng=rng, **options
    ).field.values


def has_azimuths(result, azimuth, within):
    found = np.sort(result.azimuth.values)
    return len(found) == len(azimuth) and bool((np.abs(found - np.sort(azimuth)) < within).all())


def standard_errors(scene, result):
    """Errors of azimuth and direction over the stated ones. A flat array's rule applies to the truth too."""
    source = stress.misses(scene, scene.observed(result.azimuth, result.elevation))[1]
    truth = scene.space.directions(scene.truth[source])
    turn = (result.azimuth.values - angles(truth)[0] + 180) % 360 - 180
    cosine = np.sum(truth * unit_vectors(result.azimuth, result.elevation), axis=1)
    apart = np.degrees(np.arccos(cosine.clip(-1, 1)))
    return np.c_[np.abs(turn) / result.azimuth_error.values, apart / result.direction_error.values]


def coverage():
    seeds = range(REPORTED, REPORTED + stress.STRESS.scenes)
    heading(f"The stress scenes {seeds[0]} to {seeds[-1]}: error bars where the count is right, and verdicts")
    ratios, flagged, seconds = [], {True: [], False: []}, []
    for seed in seeds:
        scene = stress.scene(np.random.default_rng(seed))
        result, taken = timed(lambda scene=scene: stress.solve(scene))
        seconds.append(taken)
        if result.sizes["source"] == len(scene.truth):
            ratios.append(standard_errors(scene, result))
        if stress.is_right(scene, result) and stress.solvable(scene):
            flagged[len(scene.truth) > 0].append(result.verdict == "doubtful")
    for name, ratio in zip(("azimuths", "directions"), np.vstack(ratios).T, strict=True):
        label = f"{name} within two stated errors (median {np.median(ratio):.2f} of one)"
        figure(label, np.mean(ratio < 2), ">=", 0.9)
    figure(f"flagged, of {len(flagged[True])} right answers with sources", np.mean(flagged[True]))
    figure(f"flagged, of {len(flagged[False])} right answers without", np.mean(flagged[False]))
    figure("seconds, median and most", f"{np.median(seconds):.2f}, {max(seconds):.1f}")


def low_snr():
    heading("One source of power 1 at -15 dB, 8 sensors, 4,000 snapshots, 100 trials")
    line = make_array("linear", 8, 0.5)
    results = [
        locate(field(line, [70], 0, REPORTED + n, snapshots=4000, snr=-15), line, K, 1) for n in range(100)
    ]
    ratios = [(r.azimuth.item() - 70) / r.azimuth_error.item() for r in results]
    figure("rms error, in stated errors", np.sqrt(np.mean(np.square(ratios))), "<", 1.5)
    figure("power", np.mean([np.mean(np.abs(r.amplitude.values) ** 2) for r in results]))


def sparse_arrays():
    heading("More sources than sensors, 1,000 snapshots at 10 dB, count unknown: all within 2 degrees, of 20")
    arrays = {"co-prime": ([0, 3, 5, 6, 9, 10, 12, 15, 20, 25], 12), "nested": ([1, 2, 3, 4, 8, 12], 8)}
    for name, (places, count) in arrays.items():
        line, azimuth = np.array(places) / 2, np.degrees(np.arccos(np.linspace(-0.8, 0.8, count)))
        for gain, phase in ((0, 0), (1, 5)):
            options = {"snapshots": 1000, "snr": 10, "gain_error": gain, "phase_error": phase}
            results = [locate(field(line, azimuth, 0, REPORTED + n, **options), line, K) for n in range(20)]
            right = sum(has_azimuths(result, azimuth, 2) for result in results)
            figure(f"{count} at {len(line)} {name} sensors, {gain} dB and {phase} degrees off", right)


def faulty_sensors():
    heading("One fault, two sources at 20 dB, 0.5 dB and 3 degrees of mismatch: named and right, of 20")
    arrays = {"line of 16": make_array("linear", 16, 0.5), "ring of 8": make_array("circular", 8, 0.6)}
    for (name, positions), snapshots in zip([*arrays.items()] * 2, (200, 200, 1, 1), strict=True):
        for fault, gain in {"inverted": -1, "dead": 0, "swapped": 1}.items():
            right = silent = 0
            for seed in range(REPORTED, REPORTED + 20):
                rng, options = np.random.default_rng(seed), {"gain_error": 0.5, "phase_error": 3}
                data = field(positions, [60, 125], 0, rng, snapshots=snapshots, snr=np.inf, **options)
                pair = rng.choice(len(data), 2, replace=False)
                data[pair[0]] *= gain
                if fault == "swapped":
                    data[pair] = data[pair[::-1]]
                result = locate(data + 0.1 * np.sqrt(2) * complex_normal(rng, *data.shape), positions, K)
                is_right = has_azimuths(result, [60, 125], 5)
                right += is_right and fault in result.notes + result.concerns
                silent += not is_right and result.verdict == "ok"
            figure(f"{name}, {snapshots} snapshot(s), {fault} ({silent} silently wrong)", right)


def false_sources():
    heading("White noise at a line of 8: scenes with a source, of 200")
    line, rng = make_array("linear", 8, 0.5), np.random.default_rng(REPORTED)
    for snapshots in (1, 10, 1000):
        found = sum(
            locate(complex_normal(rng, 8, snapshots), line, K).sizes["source"] > 0 for _ in range(200)
        )
        figure(f"{snapshots} snapshot(s)", found)


def measured_radar():
    heading("Two reflectors of amplitude 1 at 83 and 90 degrees, one snapshot of 86 elements")
    with np.load(DATA / "doa/field/radar86.npz") as file:
        result = locate(file["field"], file["positions"], float(file["wavenumber"]))
    figure("azimuths", str(result.azimuth.values.round(2)))
    figure("amplitudes", str(np.abs(result.amplitude.values).round(2)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    run(coverage, low_snr, sparse_arrays, faulty_sensors, false_sources, measured_radar)
