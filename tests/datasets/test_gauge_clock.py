"""Gauges with their own stamps and steps on one clock, and the layouts of CF."""

import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sparsense.datasets import InputError, read_gauges
from sparsense.datasets.rain.faults import screen_gauges
from sparsense.operators import InputWarning

START = pd.Timestamp("2024-06-01")
# mm in each minute of six hours, the same at every gauge.
MINUTES = np.r_[np.zeros(65), np.random.default_rng(0).integers(1, 9, 140) / 10, np.zeros(155)]
TOTAL = np.r_[0, MINUTES.cumsum()]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(*edges, heading="time", rain="rain", value=lambda edges: np.diff(TOTAL[edges])):
    """A long table with a gauge for each of `edges`: the minutes at which its intervals begin and end."""
    rows = [
        pd.DataFrame(
            {
                "station": f"S{at}",
                heading: START + pd.to_timedelta(one[:-1] if "start" in heading else one[1:], "min"),
                "lon": 5 + at / 100,
                "lat": 52,
                rain: value(one).round(6),
            }
        )
        for at, one in enumerate(edges)
    ]
    pd.concat(rows).to_csv("a.csv", index=False)
    return "a.csv"


def every(step, first=0):
    return np.arange(first, 361, step)


def test_stamps_a_few_minutes_apart_are_one_stamp():
    edges = [every(60, first) for first in (51, 53, 53, 54, 56)]
    with pytest.warns(InputWarning, match="one clock of 3600 s"):
        rain = read_gauges(table(*edges))
    np.testing.assert_allclose(rain, [np.diff(TOTAL[one]) for one in edges])
    assert rain.time[0] == np.datetime64("2024-06-01T01:53")


def test_readings_astride_two_steps_are_shared_between_them():
    with pytest.warns(InputWarning, match="one clock"):
        rain = read_gauges(table(every(60), every(60), every(60, 15)))
    own = np.diff(TOTAL[every(60, 15)])
    np.testing.assert_allclose(rain[2, :5], 0.75 * own + 0.25 * np.r_[0, own[:-1]])
    assert np.isnan(rain[2, 5])


@pytest.mark.parametrize("heading", ["time", "start_time"])
@pytest.mark.parametrize("is_rate", [False, True])
def test_mixed_steps(heading, is_rate):
    def value(edges):
        return np.diff(TOTAL[edges]) * (60 / np.diff(edges) if is_rate else 1)

    edges = [every(step) for step in (10, 5, 10, 60, 10, 1)]
    with pytest.warns(InputWarning) as said:
        rain = read_gauges(
            table(*edges, heading=heading, rain="rain (mm/h)" if is_rate else "rain", value=value)
        )
    np.testing.assert_allclose(rain, [np.diff(TOTAL[every(10)])] * 6, atol=1e-5)
    assert rain.time[0] == np.datetime64("2024-06-01T00:10") and str(said[-1].message).endswith("fell: S3")


def test_most_gauges_set_the_step_in_a_wide_table_too():
    long = pd.read_csv(table(every(60), every(6), every(60)))
    long.pivot(index="time", columns="station", values="rain").to_csv("wide.csv")
    with pytest.warns(InputWarning, match="one clock of 3600 s"):
        rain = read_gauges("wide.csv", "a.csv")
    np.testing.assert_allclose(rain, [np.diff(TOTAL[every(60)])] * 3)


def test_an_uneven_logger_keeps_its_total_and_a_gap_stays_unknown():
    uneven = np.r_[0, np.random.default_rng(1).integers(8, 13, 30).cumsum()]
    long = pd.read_csv(table(every(10), every(10), uneven))
    long.drop([9, 10, 11]).to_csv("a.csv", index=False)
    with pytest.warns(InputWarning, match="one clock of 600 s"):
        rain = read_gauges("a.csv").sel(time=slice("2024-06-01 00:10", None))
    assert rain[2].sum() == pytest.approx(TOTAL[-1]) and np.flatnonzero(rain[0].isnull()).tolist() == [
        9,
        10,
        11,
    ]


def test_a_table_of_wet_steps_alone_is_no_slower_gauge():
    long = pd.read_csv(table(every(10), every(10)))
    long.drop(np.setdiff1d(range(36), [7, 10, 18])).to_csv("a.csv", index=False)
    rain = read_gauges("a.csv")
    np.testing.assert_array_equal(rain[0].dropna("time"), rain[1, [7, 10, 18]])


def test_a_network_that_lacks_most_readings_keeps_its_step():
    long = pd.read_csv(table(*[every(1)] * 30)).sample(frac=0.04, random_state=0)
    long.to_csv("a.csv", index=False)
    rain = read_gauges("a.csv")
    assert rain.step == 60 and sorted(rain.values[rain.values >= 0]) == sorted(long.rain)


def test_counters_are_differenced_before_they_are_summed():
    edges = [every(step) for step in (10, 5, 10, 10, 2)]
    levels = iter(range(100, 600, 100))
    with pytest.warns(InputWarning) as said:
        rain = read_gauges(table(*edges, value=lambda edges: TOTAL[edges[1:]] + next(levels)))
        faults = screen_gauges(rain).fault
    np.testing.assert_allclose(rain[:, 1:], [np.diff(TOTAL[every(10)])[1:]] * 5, atol=1e-9)
    assert (faults == "counter").all() and "5 gauge(s) report a running total" in str(said[0].message)


def test_tips_and_clashes_are_refused():
    tips = np.random.default_rng(2).integers(1, 30, 20).cumsum()
    with pytest.raises(InputError, match="list of a bucket's tips"):
        read_gauges(table(tips, tips + 1, value=lambda edges: np.full(19, 0.2)))
    with pytest.raises(InputError, match="S0 has two different readings at 2024-06-01T02:00"):
        read_gauges(table(np.array([0, 60, 120, 120, 180])))


TIMES = pd.date_range("2024-06-01 01:00", periods=4, freq="h").to_numpy()
RAIN = np.array([[1, 2, 0, 4], [np.nan, 6, 7, np.nan], [8, 0, 9, np.nan]])
LON, LAT = [5.0, 5.1, 5.2], [52.0, 52.2, 52.1]


def layout(kind):
    station, step = np.nonzero(~np.isnan(RAIN))
    if kind == "indexed":
        station, step = station[order := np.argsort(step, kind="stable")], step[order]
    about = {
        "code": ("site", np.array([b"A", b"B", b"C"]), {"cf_role": "timeseries_id"}),
        "lon": ("site", LON),
        "lat": ("site", LAT),
    }
    samples = {"rain": ("obs", RAIN[station, step], {"units": "mm"}), "time": ("obs", TIMES[step])}
    if kind == "contiguous":
        return xr.Dataset(about | samples | {"n": ("site", [4, 2, 3], {"sample_dimension": "obs"})})
    if kind == "indexed":
        return xr.Dataset(about | samples | {"at": ("obs", station, {"instance_dimension": "site"})})
    if kind == "points":
        columns = {"station": list("ABC"), "lon": LON, "lat": LAT}
        return xr.Dataset(samples | {name: ("obs", np.array(one)[station]) for name, one in columns.items()})
    order = np.argsort(np.isnan(RAIN), axis=1, kind="stable")
    rain = np.take_along_axis(RAIN, order, axis=1)
    hours = np.where(np.isnan(rain), netCDF4.default_fillvals["f8"], order + 1.0)
    dims = "site", "obs"
    padded = xr.Dataset(
        about | {"rain": (dims, rain), "time": (dims, hours, {"units": "hours since 2024-06-01"})}
    )
    padded.time.encoding["_FillValue"] = None
    return padded if kind == "incomplete" else padded.transpose("obs", "site")


def assert_read(rain):
    np.testing.assert_array_equal(rain, RAIN)
    np.testing.assert_allclose([rain.lon, rain.lat], [LON, LAT], atol=1e-6)
    assert rain.station.values.tolist() == list("ABC") and (rain.time == TIMES).all()


@pytest.mark.parametrize("kind", ["contiguous", "indexed", "points", "incomplete", "time first"])
def test_cf_layouts(kind):
    layout(kind).to_netcdf("a.nc")
    assert_read(read_gauges("a.nc"))
    assert_read(screen_gauges(layout(kind)).rain)


def test_ragged_bounds_and_a_file_for_each_station():
    ragged = layout("contiguous")
    ragged["edges"] = ("obs", "nv"), np.c_[ragged.time - np.timedelta64(1, "h"), ragged.time]
    ragged["time"] = ragged.edges[:, 0].assign_attrs(bounds="edges")
    ragged.to_netcdf("a.nc", encoding={"time": {"units": "hours since 2024-01-01"}})
    assert_read(read_gauges("a.nc"))
    for name, row, lon, lat in zip("ABC", RAIN, LON, LAT, strict=True):
        xr.Dataset(
            {"rain": ("time", row)}, {"time": TIMES, "station": name, "lon": lon, "lat": lat}
        ).to_netcdf(name)
    assert_read(read_gauges(list("ABC")))


def test_ragged_arrays_that_do_not_add_up():
    with pytest.raises(InputError, match="n counts 9 readings, but obs has 8"):
        screen_gauges(layout("contiguous").isel(obs=slice(8)))
    with pytest.raises(InputError, match="count them from 0"):
        screen_gauges(layout("indexed").isel(site=slice(2)))


# On its central meridian, UTM is 500 km east, and 0.9996 times the meridian's arc north: 4,984,944 m to 45 N.
EAST, NORTH = 500_000.0, 0.9996 * 4_984_944.4
UTM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500_000.0,
    "false_northing": 0.0,
}


@pytest.mark.parametrize(
    ("head", "cells", "crs"),
    [
        ("station,time,rain,x,y", f"{EAST},{NORTH}", "EPSG:32632"),
        (
            "# crs: EPSG:25832\nstation,time,rain,Easting (km),northing_km",
            f"{EAST / 1e3},{NORTH / 1e3}",
            None,
        ),
        ("station,time,rain,x (EPSG:32632),y (EPSG:32632)", f"{EAST},{NORTH}", None),
        ("station,time,rain,Hochwert,Rechtswert,epsg", f"{NORTH},{EAST},32632", None),
        ("station,time,rain,x,y", "0,0", "+proj=aeqd +lon_0=9 +lat_0=45"),
    ],
)
def test_projected_tables(tmp_path, head, cells, crs):
    pytest.importorskip("pyproj")
    (tmp_path / "a.csv").write_text(f"{head}\nA,2024-06-01 10:00,1,{cells}\nA,2024-06-01 11:00,2,{cells}\n")
    for rain in (read_gauges("a.csv", crs=crs), read_gauges("a.csv", "a.csv", crs=crs)):
        np.testing.assert_allclose([rain.lon[0], rain.lat[0]], [9, 45], atol=1e-5)


def test_projected_netcdf(monkeypatch):
    pytest.importorskip("pyproj")
    places = {
        "x": ("station", [EAST / 1e3], {"units": "km"}),
        "y": ("station", [NORTH / 1e3], {"units": "km"}),
    }
    bare = xr.Dataset({"rain": (("station", "time"), RAIN[:1])}, {"time": TIMES, **places})
    mapped = bare.assign(utm=((), 0, UTM), rain=bare.rain.assign_attrs(grid_mapping="utm"))
    for dataset, crs in ((mapped, None), (bare.assign_attrs(crs="EPSG:32632"), None), (bare, "32632")):
        dataset.to_netcdf("a.nc")
        rain = read_gauges("a.nc", crs=crs)
        np.testing.assert_allclose([rain.lon[0], rain.lat[0]], [9, 45], atol=1e-5)
    with pytest.warns(InputWarning, match="far outside the area"):
        read_gauges("a.nc", crs="EPSG:28992")
    for crs, words in ((None, "pass --crs"), ("EPSG:1", "'EPSG:1' is unknown")):
        with pytest.raises(InputError, match=words):
            read_gauges("a.nc", crs=crs)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(InputError, match=r"pip install 'sparsense\[projections\]'"):
        read_gauges("a.nc", crs="32632")
