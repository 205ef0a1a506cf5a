"""Motion, cells, merges and the nowcast, on rain whose truth is known."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

from sparsense.apps.rain import nowcast_table, summary, track, track_geojson, track_table
from sparsense.datasets import InputError, open_result
from sparsense.datasets.simulators.rainfields import KINDS, simulate_rain_field
from sparsense.datasets.simulators.storms import on_the_map

pytestmark = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")
PLACE = np.random.default_rng(0).uniform(-100, 100, (300, 2))


def gauges(field, steps=20, minutes=15):
    """Gauges under field(x km, y km, hours)."""
    rain = field(PLACE[:, :1], PLACE[:, 1:], np.arange(steps) * minutes / 60).round(1)
    return xr.DataArray(rain, on_the_map(PLACE, steps, 60 * minutes), ("station", "time"))


def storm(x, y, radius=30):
    return 4 * np.maximum(0, 1 - (np.hypot(x, y) / radius) ** 2)


def eastward(x, y, t):
    return storm(x + 75 - 30 * t, y)


def right(result, speed, heading):
    turn = (result.heading - heading + 180) % 360 - 180
    return (abs(result.speed * 3.6 / speed - 1) < 0.3) & (abs(turn) < 30)


@pytest.mark.parametrize(
    ("kind", "speed", "minutes"), list(zip(KINDS, (25, 110, 50, 70), (15, 5, 1, 10), strict=True))
)
def test_the_motion_of_each_kind_of_rain_is_found_among_faulty_gauges(kind, speed, minutes):
    options = {"side": 90e3, "step": 60 * minutes, "speed": speed / 3.6, "heading": 200, "bias": 0.15}
    scene = simulate_rain_field(120, 300 // minutes, kind=kind, **options, faulty=0.05, missing=0.05, rng=3)
    result = track(scene.rainfall_amount)
    assert result.total_rain[right(result, speed, 200)].sum() > 0.85 * result.rain.sum()
    top = result.isel(track=result.total_rain.argmax("track"))
    assert abs(top.speed - speed / 3.6) < 2 * top.speed_error < 0.6 * top.speed
    assert abs(top.heading - 200) < 2 * top.heading_error < 40
    assert result.verdict == "ok" and result.motion_skill > 0
    assert (result.fault[scene.true_fault == "counter"] != "").all()


def test_motion_that_cannot_be_measured_is_nan_with_a_reason():
    fast = simulate_rain_field(100, 30, side=80e3, speed=25, rng=0).rainfall_amount
    rng = np.random.default_rng(0)
    scenes = [
        ("too few gauges", fast[:3], {}),
        ("at the speed limit", fast, {"max_speed": 15}),
        ("no motion shows", gauges(lambda x, y, t: storm(x, y, 60) + 0 * t), {}),
        ("", fast.copy(data=rng.exponential(1, fast.shape).round(1)), {}),
        *(("", fast.copy(data=rng.permutation(fast.values)), {}) for _ in range(3)),  # in the wrong places
    ]
    for reason, rain, options in scenes:
        result = track(rain, **options)
        top = result.isel(track=result.total_rain.argmax("track"))
        assert np.isnan([top.speed, top.heading, top.speed_error, top.heading_error]).all()
        assert top.motion_reason.item().startswith(reason) and top.motion_reason.item() in result.concerns
        assert result.verdict == "doubtful" and "no speed" in summary(result)[f"track {int(top.track)}"]


def test_heavy_cells_in_drizzle_are_tracks_of_their_own():
    result = track(gauges(lambda x, y, t: 0.1 + 3 * eastward(x, y - 50, t) + 3 * eastward(x, y + 50, t)))
    assert result.sizes["track"] == 3
    cells = result.sortby("total_rain").isel(track=[1, 2])
    assert right(cells, 30, 90).all()
    np.testing.assert_allclose(np.sort(cells.track_lat.mean("time") - 51) * 111.2, [-50, 50], atol=6)
    assert not np.isin(result.area.values[np.abs(PLACE[:, 1]) < 8], cells.track).any()


def test_the_skirt_of_a_lone_storm_is_no_track():
    result = track(gauges(lambda x, y, t: 8 * np.exp(-((x + 60 - 30 * t) ** 2 + y**2) / 600)))
    assert result.sizes["track"] == 1


def test_a_small_new_area_between_two_old_ones_swallows_neither():
    def field(x, y, t):
        return eastward(x, y - 45, t) + eastward(x, y + 45, t) + (t > 2) * storm(x + 75 - 30 * t, y, 22) / 4

    area = track(gauges(field)).area.values
    north, south = ({*area[(side * PLACE[:, 1] > 35), 3:].ravel()} - {0} for side in (1, -1))
    assert len(north) == len(south) == 1 and north != south


@pytest.mark.parametrize("column", ["merged_into", "split_from"])
def test_merges_and_splits_reach_every_output(column):
    def field(x, y, t):
        apart = np.maximum(0, 60 - 20 * (t if column == "merged_into" else 6 - t))
        return sum(size * storm(x + 75 - 25 * t, y + side * apart) for side, size in ((1, 1), (-1, 0.6)))

    result = track(gauges(field, 25))
    table = track_table(result).sort_values("total_rain_mm", ascending=False)
    assert table[column].tolist() == [0, table.track.iloc[0]]
    assert (table.merged_into + table.split_from == table[column]).all()
    assert [one["properties"][column] for one in track_geojson(result)["features"]] == list(result[column])


def test_a_track_starts_when_its_rain_does():
    rain = gauges(lambda x, y, t: (1 + 0 * x) * (t >= 2), 5, 60)
    row = track_table(track(rain)).iloc[0]
    assert (row.start, row.end, row.duration_h) == ("2024-06-01T02:00:00Z", "2024-06-01T05:00:00Z", 3)


@pytest.mark.parametrize("sense", [1, -1])
def test_geojson_is_cut_at_the_date_line(sense):
    rain = gauges(lambda x, y, t: eastward(sense * x, y, t))
    feature = track_geojson(track(rain.assign_coords(lon=(rain.lon + 350) % 360 - 180)))["features"][0]
    (before, after), times = feature["geometry"]["coordinates"], feature["properties"]["times"]
    assert before[-1] == [180 * sense, after[0][1]] and after[0][0] == -180 * sense
    assert [len(part) for part in times] == [len(before), len(after)]
    assert times[0][-2] <= times[0][-1] == times[1][0] <= times[1][1]


def test_the_nowcast_has_the_arrival_and_the_amount():
    whole = gauges(eastward, 14)
    result, future = track(whole[:, :10], nowcast="1h"), whole.values[:, 10:]
    ahead = (whole.values[:, 9] == 0) & (future.sum(axis=1) > 2)
    wait = (result.arrival - result.time[-1]).values / np.timedelta64(15, "m")
    assert ahead.sum() >= 5 and np.abs(wait - (future > 0).argmax(axis=1))[ahead].mean() <= 1
    assert result.arrival[np.abs(PLACE[:, 1]) > 55].isnull().all()
    ours, persistence = (np.abs(one - future).sum() for one in (result.nowcast, whole.values[:, 9:10]))
    assert ours < 0.6 * persistence
    assert result.nowcast_amount.sum() == pytest.approx(future.sum(), rel=0.3)
    assert result.horizon[PLACE[:, 0].argmin()] < 3600 == result.horizon.median()
    assert (
        "not reported the last step" in track(whole.where(whole.time < whole.time[-1]), nowcast=900).concerns
    )
    for wrong in ("soon", "60", "-1h", "2d", np.nan):
        with pytest.raises(InputError, match="nowcast is"):
            track(whole, nowcast=wrong)
    with pytest.raises(InputError, match="no nowcast"):
        nowcast_table(result.drop_vars("nowcast"))


def test_the_command_animates_and_nowcasts(cli, tmp_path):
    names = [f"=${number}^" for number in range(len(PLACE))]
    gauges(eastward, 6).assign_coords(station=names).to_dataset(name="rain").to_netcdf(tmp_path / "$g^$.nc")
    outputs = (
        "--plot",
        "t.gif",
        "--csv",
        "t.csv",
        "--nowcast-csv",
        "n.csv",
        "--geojson",
        "t.json",
        "-o",
        "t.nc",
    )
    assert "in the next 30 min" in cli("rain", "$g^$.nc", "--nowcast", "30min", *outputs).out
    with Image.open("t.gif") as animation:
        assert animation.n_frames == 6
    table, result = pd.read_csv("n.csv"), open_result("t.nc")
    np.testing.assert_allclose(table.amount_mm, result.nowcast.sum("lead"), atol=0.006)
    assert table.station[0] == "'=$0^"
    speed = json.loads((tmp_path / "t.json").read_text())["features"][0]["properties"]["speed_km_h"]
    assert pd.read_csv("t.csv").speed_km_h[0] == pytest.approx(speed)


@pytest.mark.realdata
def test_gauges_under_real_radar(shared):
    data = xr.load_dataset(shared / "rain/field/radolan_rw_20221018_hourly.nc")
    result = track(data.rainfall_amount)
    top = result.isel(track=result.total_rain.argmax("track"))
    weights = np.where(result.area == top.track, result.rain.fillna(0), 0)
    east, north = (np.average(data[name], weights=weights) for name in ("radar_u", "radar_v"))
    assert right(top, np.hypot(east, north), np.degrees(np.arctan2(east, north)))
