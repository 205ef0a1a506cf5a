"""Direction finding with default settings, beside the paper, the Cramer-Rao bound and pyroomacoustics."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pyroomacoustics as pra
import soundfile
import stress_doa
from common import DATA, figure, heading, run, timed
from scipy.optimize import linear_sum_assignment
from stress import REPORTED

from sparsense.apps.doa import locate, locate_recording
from sparsense.datasets import make_array, read_geometry, simulate_doa, simulate_room
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputWarning
from sparsense.operators.plane_wave import unit_vectors


def found(result):
    return unit_vectors(result.azimuth.values, result.elevation.values)


def chords(estimate, truth):
    """The distance from each true direction to its match; 2 where none is left."""
    distance = np.linalg.norm(truth[:, None] - estimate, axis=2)
    rows, columns = linear_sum_assignment(distance)
    out = np.full(len(truth), 2.0)
    out[rows] = distance[rows, columns]
    return out


def degrees(estimate, truth):
    return np.degrees(2 * np.arcsin(np.minimum(chords(estimate, truth) / 2, 1)))


def scenes(count, sources, snr, method="auto"):
    rows = []
    for seed in range(1000, 1000 + count):
        scene = simulate_doa(sources, snr=snr, rng=seed)
        result, seconds = timed(lambda s=scene: locate(s.field, s.positions, 4.0, method=method))
        error = np.linalg.norm(chords(found(result), unit_vectors(scene.true_azimuth, scene.true_elevation)))
        rows.append((result.sizes["source"] == sources, error, seconds))
    right, error, seconds = np.transpose(rows)
    return right.mean(), np.median(error), np.median(seconds)


def sphere():
    heading("100 Fibonacci detectors, omega R = 4, count unknown, 100 scenes (10 for Algorithm 3)")
    for snr, name, target in ((np.inf, "no noise", 1e-8), (40, "1% noise", 1e-2)):
        right, error, seconds = scenes(100, 6, snr)
        figure(f"six sources, {name}: right count", right, ">=", 0.95)
        figure("  median error (eq. 60)", error, "<", target)
        paper = scenes(10, 6, snr, "pruning")
        figure(
            f"  speed-up ({seconds * 1e3:.0f} ms) over Algorithm 3 (count {paper[0]}, error {paper[1]:.2g})",
            paper[2] / seconds,
            ">=",
            10,
        )
        figure(
            f"twelve sources, {name}", "right count {:.2f}, median error {:.2g}".format(*scenes(100, 12, snr))
        )


def cramer_rao():
    heading("Two sources, one snapshot, 300 trials: RMSE over the Cramer-Rao bound in dB")
    cases = {
        "16-element line": (make_array("linear", 16, 0.5), 2 * np.pi, np.array([[70.0, 0], [100, 0]]), [0]),
        "sphere": (make_array("sphere", 100, 1.0), 4.0, np.array([[10.0, 20], [80, -15]]), [0, 1]),
    }
    for name, (positions, k, truth, free) in cases.items():
        amplitude = np.array([1, np.exp(1j)])

        def atoms(angles, k=k, positions=positions):
            return np.exp(1j * k * positions @ unit_vectors(*angles.T).T)

        steps = [1e-6 * np.eye(4)[2 * source + axis].reshape(2, 2) for source in (0, 1) for axis in free]
        slopes = [(atoms(truth + step) - atoms(truth - step)) @ amplitude / 2e-6 for step in steps]
        jacobian = np.column_stack([*slopes, atoms(truth), 1j * atoms(truth)])
        bound = np.linalg.inv(2 * (jacobian.conj().T @ jacobian).real).diagonal()[: len(steps)].sum()
        for snr in (10, 20, 40):
            rng, level, squares = np.random.default_rng(snr), 10 ** (-snr / 20), []
            for _ in range(300):
                field = atoms(truth) @ amplitude + level * complex_normal(rng, len(positions))
                result = locate(field, positions, k, sources=2).sortby("azimuth")
                squares.append(np.sum((np.c_[result.azimuth, result.elevation] - truth) ** 2))
            figure(f"{name}, {snr} dB", 10 * np.log10(np.mean(squares) / (bound * level**2)), "<=", 1)


def peer(name, sound, rate, positions, count):
    """pyroomacoustics on a 4000-point sphere. Mirror peaks are folded, so it is asked for twice as many."""
    spectra = pra.transform.stft.analysis(sound, 512, 256, win=pra.hann(512)).transpose(2, 1, 0)
    finder = pra.doa.algorithms[name](positions.T, rate, 512, num_src=count, dim=3, n_grid=4000)
    finder.locate_sources(spectra, freq_range=[500, 4000])
    kept = []
    for index in finder.grid.find_peaks(k=4 * count)[::-1]:
        direction = np.r_[finder.grid.cartesian[:2, index], abs(finder.grid.cartesian[2, index])]
        if all(direction @ other < np.cos(np.radians(8)) for other in kept):
            kept.append(direction)
    return np.array(kept[:count])


def measured_talkers():
    heading("ReSpeaker, count given: median error in degrees (a source not returned counts as 180)")
    folder = DATA / "doa/respeaker"
    positions, errors, seconds, counted = read_geometry(folder / "geometry.csv"), {}, {}, []
    for file, rows in pd.read_csv(folder / "truth.csv").groupby("file"):
        sound, rate = soundfile.read(folder / file)
        truth = unit_vectors(rows.azimuth_deg.values, rows.elevation_deg.values)
        given = sound, rate, positions, len(truth)
        runs = {"sparsense": lambda g=given: found(locate_recording(g[0], g[2], g[1], g[3]))}
        runs |= {name: lambda name=name, g=given: peer(name, *g) for name in ("MUSIC", "NormMUSIC", "SRP")}
        for name, function in runs.items():
            estimate, taken = timed(function, 2)
            errors.setdefault(len(truth), {}).setdefault(name, []).extend(degrees(estimate, truth))
            seconds.setdefault(name, []).append(taken)
        result, taken = timed(lambda g=given: locate_recording(g[0], g[2], g[1]), 2)
        counted.append(result.sizes["source"] == len(truth))
        seconds.setdefault("counting", []).append(taken)
    for count, by_method in sorted(errors.items()):
        worst, medians = (
            max(by_method["sparsense"]),
            {name: np.median(values) for name, values in by_method.items()},
        )
        ours, others = (
            medians.pop("sparsense"),
            ", ".join(f"{name} {value:.1f}" for name, value in medians.items()),
        )
        figure(f"{count} source(s), worst {worst:.1f} ({others})", ours, "<", min(10, *medians.values()))
    ours = np.median(seconds["sparsense"])
    figure(f"speed-up over NormMUSIC ({ours:.3f} s)", np.median(seconds["NormMUSIC"]) / ours, ">=", 3)
    figure("  and when it also counts", np.median(seconds["NormMUSIC"]) / np.median(seconds["counting"]))
    figure(f"right count when not given, of {len(counted)}", sum(counted))


def measured_spheres():
    heading("SOFiA: worst error in degrees, count given")
    for name, azimuths in (("A4", [180]), ("A3", [45, 15, 345, 315]), ("A2", [45, 15, 345, 315])):
        positions, truth = read_geometry(DATA / f"doa/sofia/{name}_geometry.csv"), unit_vectors(azimuths, 0)
        response, rate = soundfile.read(DATA / f"doa/sofia/{name}_ir.wav")
        cuts = [0, 700, 1410, 2120, len(response)] if name == "A3" else [0, len(response)]
        rng, sound = np.random.default_rng(0), 0
        for start, stop in pairwise(cuts):
            noise = np.fft.rfft(rng.standard_normal(rate))[:, None]
            sound = sound + np.fft.irfft(noise * np.fft.rfft(response[start:stop], rate, axis=0), axis=0)
        for kind, samples in (("impulse responses", response), ("1 s of noise", sound)):
            errors = degrees(found(locate_recording(samples, positions, rate, len(truth))), truth)
            counted = locate_recording(samples, positions, rate).sizes["source"]
            figure(
                f"{name}, {kind} {errors.round(1)}, counts {counted}",
                errors.max(),
                *(() if name == "A2" else ("<=", 3)),
            )


def more_echo():
    heading("The ReSpeaker's talkers at 2.5 m in 20 simulated rooms, count given: median error in degrees")
    positions, azimuth, elevation = make_array("circular", 4, 0.0323), [180, 225, 270], [20, 35, 50]
    for count in (1, 2, 3):
        truth, ours, theirs = unit_vectors(azimuth[:count], elevation[:count]), [], []
        for seed in range(10_000, 10_020):
            where = azimuth[:count], elevation[:count]
            sound = simulate_room(positions, *where, distance=2.5, rt60=0.4, seconds=5, rng=seed).sound.values
            ours.extend(degrees(found(locate_recording(sound, positions, 16000, count)), truth))
            theirs.extend(degrees(peer("NormMUSIC", sound, 16000, positions, count), truth))
        figure(f"{count} source(s) (NormMUSIC {np.median(theirs):.1f})", np.median(ours), "<=", 8)


def many_microphones():
    heading("Three talkers in a room, count unknown: the time for ten times the microphones")
    for radius, few in ((0.05, 4), (0.15, 4), (0.1, 8)):
        runs = []
        for sensors in (few, 10 * few):
            room = simulate_room(
                make_array("circular", sensors, radius), [60, 130, 250], 20, rt60=0.3, seconds=5, rng=0
            )
            runs.append(timed(lambda r=room: locate_recording(r.sound, r.position), 3))
        counts = " and ".join(str(result.sizes["source"]) for result, _ in runs)
        figure(
            f"{few} to {10 * few} on a radius of {radius} m, {counts} sources",
            runs[1][1] / runs[0][1],
            "<=",
            15,
        )


def error_bars():
    heading("The 400 stress scenes, where the count is right: true errors within two stated ones")
    covered = {"bearing": [], "elevation": []}
    for seed in range(REPORTED, REPORTED + stress_doa.STRESS.scenes):
        scene = stress_doa.scene(np.random.default_rng(seed))
        result, line = stress_doa.solve(scene), scene.shape == "linear"
        if result.sizes["source"] == scene.room.sizes["source"]:
            true, matched, error = stress_doa.misses(scene, result)
            result = result.isel(source=matched)
            covered["bearing"].extend(
                error <= 2 * (result.direction_error if line else result.azimuth_error).values
            )
            off = abs(result.elevation.values - scene.room.true_elevation.values[true])
            covered["elevation"].extend([] if line else off <= 2 * result.elevation_error.values)
    for name, values in covered.items():
        figure(f"{name}, {len(values)} sources", np.mean(values), ">=", 0.9)


if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    run(sphere, cramer_rao, measured_talkers, measured_spheres, more_echo, many_microphones, error_bars)
