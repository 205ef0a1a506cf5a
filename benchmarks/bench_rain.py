"""Rain tracking with default settings, beside connected components in space and time."""

import numpy as np
import xarray as xr
from common import DATA, figure, heading, peak_megabytes, run, timed
from scipy import ndimage, sparse
from sklearn.metrics import adjusted_rand_score

from sparsense.apps.rain import track
from sparsense.apps.rain.network import Network
from sparsense.datasets import read_gauges, simulate_rain
from sparsense.datasets.rain.gauges import to_points

FIELD = DATA / "rain/field"


def components(scene, count):
    """Wet readings joined to those at the `count` nearest stations, in the same and the next step."""
    wet = (scene.rainfall_amount > 0).values
    near = Network(to_points(scene.lon.values, scene.lat.values)).neighbours[:, :count]
    space = sparse.coo_array(
        (np.ones(near.size), (np.repeat(np.arange(len(near)), count), near.ravel())), shape=(len(near),) * 2
    )
    time = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(wet.shape[1],) * 2)
    graph = sparse.csr_array(sparse.kron(space + sparse.eye_array(len(near)), time))[wet.ravel()][
        :, wet.ravel()
    ]
    label = np.zeros(wet.shape, int)
    label[wet] = sparse.csgraph.connected_components(graph, directed=False)[1] + 1
    return label * (np.bincount(label.ravel())[label] >= 12)


def storms(collide=False):
    heading(
        "932 stations x 96 hours, 8 storms, 5% false, 10% missing, 20 seeds; the peer's neighbours "
        "are tuned on the truth"
    )
    scores, errors, seconds = [], [], []
    for scene in (simulate_rain(collide=collide, rng=seed) for seed in range(100, 120)):
        result, taken = timed(lambda scene=scene: track(scene))
        truth, wet = scene.true_area.values, (scene.rainfall_amount > 0).values
        labels = result.area.values, *(components(scene, count) for count in (2, 3, 4, 6))
        scores.append(
            [
                [adjusted_rand_score(truth[on], label[on]) for label in labels]
                for on in (wet, wet & (truth > 0))
            ]
        )
        seconds.append(taken)
        for number, speed in enumerate(scene.true_speed.values, 1):
            match = np.bincount(result.area.values[truth == number], minlength=2)[1:].argmax()
            errors.append(abs(float(result.speed[match]) / speed - 1))
    for name, (ours, *peers) in zip(
        ("all wet readings", "the storms' readings"), np.mean(scores, axis=0), strict=True
    ):
        figure(f"adjusted Rand index over {name} (components {max(peers):.3f})", ours, ">=", max(0.9, *peers))
    figure(
        f"median speed error ({np.mean(np.array(errors) < 0.2):.0%} within 20%)",
        np.nanmedian(errors),
        "<=",
        0.2,
    )
    if collide:
        return
    figure("seconds", np.median(seconds))
    large = simulate_rain(9320, storms=80, rng=100)
    figure("time for ten times the stations", timed(lambda: track(large), 2)[1] / np.median(seconds))
    code = "import sparsense.datasets as d, sparsense.apps.rain as r; r.track(d.simulate_rain())"
    figure("peak MB", peak_megabytes(code), "<", 1000)


def collisions():
    print("\nStorms may overlap:", end="")
    storms(collide=True)


def radar_motion(radar):
    """m/s east and north (time), by cross-correlation of images 10 minutes apart, pooled over 35 minutes."""
    images, reach = np.sqrt(radar.R.fillna(0).values), 10
    images -= ndimage.gaussian_filter(images, (0, 6, 6))
    size = np.add(images.shape[1:], reach)
    spectra = np.fft.rfft2(images, size)
    shifts = np.arange(-reach, reach + 1)
    lagged = np.fft.irfft2(spectra[2:] * spectra[:-2].conj(), size)[:, shifts[:, None], shifts]
    lagged /= np.outer(*(length - np.abs(shifts) for length in images.shape[1:]))
    lagged = ndimage.uniform_filter1d(np.pad(lagged, ((1, 1), (0, 0), (0, 0))), 7, axis=0)
    peaks = [np.unravel_index(ndimage.zoom(one, 101 / 21).argmax(), (101, 101)) for one in lagged]
    pixels = np.array(peaks) / 5 - reach
    lon, lat = radar.lon.values * np.cos(np.radians(radar.lat.values.mean())), radar.lat.values
    return [pixels @ np.mean(np.gradient(111_195 * one), axis=(1, 2)) / 600 for one in (lon, lat)]


def gothenburg():
    """The ten gauges, and the radar's motion at their times."""
    gauges, radar = (xr.load_dataset(FIELD / f"openmrg_{name}_8d.nc") for name in ("municp_gauge", "rad"))
    nearest = radar.indexes["time"].get_indexer(gauges.time.values, "nearest")
    return gauges.rainfall_amount, *(values[nearest] for values in radar_motion(radar))


def measured_gauges():
    heading("OpenRainER and Amsterdam")
    result = track(read_gauges(DATA / "rain/openrainer_gauges_8d.nc"))
    lon = result.track_lon.sel(time=["2022-08-17T16:00", "2022-08-17T19:00"]).values
    figure(
        "km east from 16:00 to 19:00 on 2022-08-17",
        np.nanmax(lon[:, 1] - lon[:, 0]) * 111.2 * np.cos(np.radians(44.5)),
        ">=",
        80,
    )
    code = f"""
import tempfile
from sparsense.apps.cli import app
with tempfile.TemporaryDirectory() as d:
    file = "{DATA}/rain/amsterdam_pws_5min.nc"
    app(["rain", file, "-o", d + "/a.nc", "--plot", d + "/a.png"], standalone_mode=False)"""
    megabytes, seconds = timed(lambda: peak_megabytes(code))
    figure(f"peak MB of the command on Amsterdam ({seconds:.0f} s)", megabytes, "<", 1000)


if __name__ == "__main__":
    run(storms, collisions, measured_gauges)
