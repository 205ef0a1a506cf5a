"""Scenes for `inspect`. Right is the median and the least thickness within 2% or 0.2 mm, every flaw that
stands 12 dB above the grain and the noise, and at most one false indication."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from common import spelled
from scipy import signal
from stress import Stress

from sparsense.apps import ndt
from sparsense.datasets import simulate_plate
from sparsense.datasets.simulators.plates import MATERIALS


@dataclass
class Scene:
    plate: xr.Dataset
    options: dict

    def __str__(self):
        return spelled({k: v for k, v in self.options.items() if v})


def scene(rng):
    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sometimes(low, high, chance=1 / 3):
        return float(rng.uniform(low, high)) * (rng.random() < chance)

    mode, thickness, frequency = (
        str(rng.choice(["contact", "immersion", "tofd"])),
        spread(2e-3, 0.1),
        spread(2e6, 1e7),
    )
    traces, grain = 1 if rng.random() < 0.15 else int(rng.integers(10, 201)), float(rng.uniform(-60, -30))
    options = {
        "traces": traces,
        "thickness": thickness,
        "mode": mode,
        "material": str(rng.choice(list(MATERIALS))),
        "frequency": frequency,
        "cycles": float(rng.uniform(1.8, 3.5)),
        "fs": float(frequency * rng.uniform(6, 25)),
        "echoes": float(rng.uniform(2.2, 6)),
        "water_path": spread(0.012, 0.06) * (mode == "immersion"),
        "separation": thickness * float(rng.uniform(1.5, 3)) * (mode == "tofd"),
        "delay": float(rng.uniform(1e-6, 8e-6)) if mode == "tofd" else sometimes(0.1e-6, 1.5e-6, 0.6),
        "ring_down": sometimes(0.3, 2.5, 0.7) * (mode != "tofd"),
        "pretrigger": sometimes(0.3e-6, 3e-6),
        "tilt": sometimes(-2, 2) * (mode == "immersion"),
        "step": sometimes(0.1, 0.5, 0.2) * (traces > 1),
        "pit": sometimes(0.15, 0.7, 0.25) * (traces > 30),
        "roughness": sometimes(0, 0.01) * thickness,
        "lamination": sometimes(0.2, 0.7, 0.15),
        "flaws": [
            round(rng.uniform(grain + 12, -6), 1) for _ in range(rng.integers(4 if traces > 30 else 2))
        ],
        "clipping": sometimes(0, 12),
        "wobble": sometimes(0.01e-6, 0.1e-6),
        "grain": grain,
        "noise": float(grain - rng.uniform(0, 15)),
    }
    return Scene(simulate_plate(**options, rng=rng), options)


def two_gates(scene):
    """The plain method, told the mode. In pulse-echo: the lag at which the envelope best matches itself, from
    the strongest echo past the ring-down up to its repeat through the water.

    In TOFD: from the first echo to the next.
    """
    data, options = scene.plate.data, scene.options
    envelope, rate = np.abs(signal.hilbert(data.values, 2 * data.shape[1]))[:, : data.shape[1]], options["fs"]
    pulse = round(options["cycles"] * rate / options["frequency"])
    dead = round((options["pretrigger"] + 5 * options["ring_down"] / options["frequency"]) * rate)
    lags = np.full(len(data), np.nan)
    for index, row in enumerate(envelope):
        if options["mode"] == "tofd":
            peaks = signal.find_peaks(row, 0.07 * row.max(), prominence=0.06 * row.max())[0]
            later = peaks[1:][row[peaks[1:]] > 0.3 * row.max()]
            lags[index] = later[0] - peaks[0] if len(later) else np.nan
        elif dead < len(row) - 3 * pulse:
            start = dead + int(np.argmax(row[dead:]))
            part = row[max(dead, start - pulse) : 2 * start - dead - pulse if options["water_path"] else None]
            match = signal.correlate(part, part)[len(part) - 1 :] if len(part) else part
            peaks = signal.find_peaks(match)[0]
            lags[index] = peaks[np.argmax(match[peaks])] if len(peaks) else np.nan
    path = options["separation"] + lags / rate * data.velocity
    return xr.Dataset({"thickness": ("trace", np.sqrt(path**2 - options["separation"] ** 2) / 2)})


def is_right(scene, answer):
    """The plain method reports no flaws, and is judged on the thickness alone."""
    plate, found = scene.plate, answer.thickness.values
    truth = plate.true_thickness.values
    if np.isnan(found).mean() > 0.5:
        return False
    for ours, true in (
        (np.nanmedian(found), np.median(truth[np.isfinite(found)])),
        (np.nanmin(found), truth.min()),
    ):
        if abs(ours - true) > max(0.02 * true, 2e-4):
            return False
    if "kind" not in answer:
        return True
    rows = answer.isel(indication=answer.kind.values == "indication")
    depth, position = rows.depth.values, rows.indication_position.values
    near = max(0.03 * truth.max(), plate.velocity / scene.options["frequency"] / 2)
    # A pit is rightly reported as an indication, and need not be.
    real = np.abs(depth - truth[np.rint(position * 1e3).astype(int)]) < near
    for flaw in (plate.isel(flaw=index) for index in range(plate.sizes["flaw"])):
        aside = np.abs(position - float(flaw.true_position)) - float(flaw.true_length) / 2
        hits = (np.abs(depth - float(flaw.true_depth)) < near) & (
            aside < 0.004 + 0.1 * float(flaw.true_depth)
        )
        if not hits.any() and is_in_the_clear(scene, flaw):
            return False
        real |= hits
    return np.sum(~real) <= 1


def periods_between(scene, shallow, deep):
    times = np.hypot(scene.options["separation"], 2 * np.array([shallow, deep])) / scene.plate.velocity
    return float(times[1] - times[0]) * scene.options["frequency"]


def is_in_the_clear(scene, flaw):
    """Whether a flaw's echo stands 12 dB above the walls' echoes, the ring-down and the other flaws too."""
    options, plate, depth, height = (
        scene.options,
        scene.plate,
        float(flaw.true_depth),
        float(flaw.true_height),
    )
    wall = float(plate.true_thickness[round(float(flaw.true_position) * 1e3)])
    loss = MATERIALS[options["material"]][3] * options["frequency"] / 1e6 * 2 * options["thickness"]
    others = [(0.0, 20 + loss)] * (options["mode"] != "contact") + [(wall, 0.0)]
    for other in (plate.isel(flaw=index) for index in range(plate.sizes["flaw"])):
        aside = abs(float(other.true_position - flaw.true_position)) - float(other.true_length) / 2
        if float(other.true_depth) != depth and aside < 0.008 + 0.3 * depth:
            others.append((float(other.true_depth), float(other.true_height)))
    for place, level in others:
        fall = 20 * (2 * periods_between(scene, place, depth) / (1.2 * options["cycles"])) ** 2
        if height < level - fall + 12:
            return False
    if options["mode"] == "contact" and options["ring_down"]:
        periods = periods_between(scene, 0, depth) + options["delay"] * options["frequency"]
        return height > 12 + 12 - 8.686 * periods / options["ring_down"]
    return True


def draw(scene, result):
    picture = ndt.plot(result, str(scene)[:170])
    panel = next(axes for axes in picture.axes if axes.get_title().startswith("Wall"))
    panel.plot(result.position * 1e3, scene.plate.true_thickness * 1e3, "k--", label="truth")
    panel.autoscale(axis="y")
    panel.legend()
    return picture


STRESS = Stress(scene, lambda scene: ndt.inspect(scene.plate.data), two_gates, is_right, draw)
