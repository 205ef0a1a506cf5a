"""Rain tracking with default settings: its areas, its motion against radar, its nowcast and its cost."""

import warnings
from functools import partial

import numpy as np
import xarray as xr
from common import DATA, figure, heading, peak_megabytes, run, timed
from scipy import ndimage, sparse
from sklearn.metrics import adjusted_rand_score
from stress_rain import motion_shares

from sparsense.apps.rain import track
from sparsense.apps.rain.network import Network
from sparsense.datasets import read_gauges, simulate_rain
from sparsense.datasets.rain.gauges import to_points
from sparsense.datasets.simulators.rainfields import simulate_rain_field
from sparsense.operators import InputWarning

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
    figure(
        "time for ten times the stations", timed(lambda: track(large), 2)[1] / np.median(seconds), "<=", 12
    )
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


def radar_sampled():
    """The sets of gauges under real radar, by name."""
    names = "openmrg_radar_140_buckets", "radolan_rw_20221018_hourly", "radolan_ry_20210823"
    return {name: xr.load_dataset(FIELD / f"{name}.nc") for name in names}


def measured_motion():
    heading("Shares of the rain with a right and a wrong motion, against radar")
    shares = []
    for name, data in radar_sampled().items():
        rain = data.rainfall_amount
        shares.append(
            motion_shares(track(rain), rain.values, data.radar_u.values / 3.6, data.radar_v.values / 3.6)
        )
        figure(name, "{:.2f} right, {:.2f} wrong".format(*shares[-1]))
    figure("mean right", np.mean(shares, axis=0)[0], ">=", 0.7)
    figure("mean wrong", np.mean(shares, axis=0)[1], "<=", 0.15)
    rain, east, north = gothenburg()
    for step in (None, "5min"):
        result = track(rain, resample=step)
        at = rain.indexes["time"].get_indexer(result.time.values, "nearest")
        right, wrong = motion_shares(result, result.rain.values, east[at], north[at])
        figure(f"ten gauges in Gothenburg at {step or '1min'}, wrong ({right:.2f} right)", wrong, "<=", 0.2)


def measured_nowcast():
    """Each nowcast sees only the six hours before it. They are made each hour in which it rains."""
    heading("Critical success index of the step that holds minute 30, at 0.5 and 2 mm/h")
    for name, data in radar_sampled().items():
        rain, seconds = data.rainfall_amount, float(np.diff(data.time)[0] / np.timedelta64(1, "s"))
        ahead, hour = int(np.ceil(1800 / seconds)), round(3600 / seconds)
        rates = []
        for now in range(2, rain.sizes["time"] - ahead, hour):
            if (rain[:, now] > 0).mean() > 0.02:
                result = track(rain[:, max(0, now + 1 - 6 * hour) : now + 1], nowcast="30min")
                rates.append([rain[:, now + ahead], result.nowcast[:, -1], rain[:, now]])
        true, *forecasts = np.swapaxes(rates, 0, 1) * hour
        for level in (0.5, 2):
            ours, persistence = (
                np.sum((one >= level) & (true >= level))
                / np.sum(((one >= level) | (true >= level)) & (true >= 0))
                for one in forecasts
            )
            figure(
                f"{name}, {len(rates)} nowcast(s), {level} mm/h, against persistence", ours, ">", persistence
            )


def scaling():
    heading("Rain fields over 12 hours in steps of 10 minutes")
    track(simulate_rain(100, 12, storms=1, rng=0))
    scenes = {
        "200 gauges over 150 km": (200, 150e3),
        "ten times the gauges": (2000, 150e3),
        "ten times the gauges and the area": (2000, 474e3),
    }
    seconds = []
    for name, (stations, side) in scenes.items():
        rain = [simulate_rain_field(stations, 72, side=side, rng=seed).rainfall_amount for seed in range(3)]
        seconds.append(sum(timed(partial(track, one), 2)[1] for one in rain) / len(rain))
        figure(f"time of {name} ({seconds[-1]:.2f} s)", seconds[-1] / seconds[0], "<=", 12)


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
    warnings.simplefilter("ignore", InputWarning)
    run(storms, collisions, scaling, measured_motion, measured_nowcast, measured_gauges)
