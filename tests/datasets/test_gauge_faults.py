"""Faults put into known rain come out again, and rain that only looks faulty stays."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sparsense.datasets.rain.faults import screen_gauges

# 15 by 15 gauges, 4 km apart, for two days at steps of 10 minutes.
X, Y = (axis.reshape(-1, 1) * 4.0 for axis in np.mgrid[-7:8, -7:8])
HOURS, MIDDLE = np.arange(1, 289) / 6, 112


def network(values, minutes=10, spacing=1):
    coords = {
        "lon": ("station", spacing * X[:, 0] / 111.195),
        "lat": ("station", spacing * Y[:, 0] / 111.195),
        "time": pd.date_range("2024-06-01", periods=values.shape[1] + 1, freq=f"{minutes}min")[1:],
    }
    return xr.Dataset({"rain": (("station", "time"), values)}, coords)


def bands():
    """Five bands that cross at 40 km/h, each of about 10 mm, in buckets of 0.1 mm."""
    rate = sum(np.exp(-(((X - 40 * (HOURS - hour)) / 35) ** 2)) for hour in (4, 13, 23.8, 31, 42))
    rate = rate * np.random.default_rng(0).lognormal(0, 0.4, rate.shape)
    return (np.diff(np.floor(10 * rate.cumsum(axis=1)), prepend=0) / 10).round(1)


RAIN = bands()


def screened(values, **layout):
    """The rain, the faults by station, and the warnings. Screening again must change nothing."""
    values = values.copy()
    values.flags.writeable = False
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = screen_gauges(network(values, **layout))
        words = " | ".join(str(warning.message) for warning in said)
        xr.testing.assert_identical(screen_gauges(result), result)
    return result.rain.values, {at: fault for at, fault in enumerate(result.fault.values) if fault}, words


def restarting(steps):
    return RAIN.reshape(len(RAIN), -1, steps).cumsum(axis=2).reshape(RAIN.shape)


COUNTERS = {
    "from zero": RAIN.cumsum(axis=1),
    "from its own level": RAIN.cumsum(axis=1) + 3.7 * np.arange(1, len(RAIN) + 1)[:, None],
    "reset at midnight": restarting(144),
    "reset each hour": restarting(6),
}


@pytest.mark.parametrize("kind", COUNTERS)
def test_a_network_of_counters(kind):
    rain, faults, words = screened(COUNTERS[kind])
    np.testing.assert_allclose(rain[:, 1:], RAIN[:, 1:], atol=1e-9)
    assert list(faults.values()) == ["counter"] * len(RAIN) and "225 gauge(s) report a running total" in words


@pytest.mark.parametrize("every", [50, 2])
def test_counters_among_sound_gauges(every):
    values = RAIN.copy()
    values[::every] = COUNTERS["reset at midnight"][::every]
    rain, faults, _ = screened(values)
    np.testing.assert_allclose(rain, RAIN, atol=1e-9)
    assert faults == dict.fromkeys(range(0, len(RAIN), every), "counter")


def test_a_counter_that_wavers_drops_out_and_is_emptied():
    values = RAIN.copy()
    total = 200 + RAIN[MIDDLE].cumsum()
    total[40:60:2] -= 0.1
    total[24], total[78] = 0, np.nan
    total[220:] -= 180
    values[MIDDLE] = total
    rain, faults, _ = screened(values)
    assert faults == {MIDDLE: "counter"} and np.flatnonzero(np.isnan(rain[MIDDLE])).tolist() == [0, 220]
    assert np.nansum(rain[MIDDLE]) == pytest.approx(RAIN[MIDDLE].sum())


def test_each_fault_is_set_aside_and_nothing_else():
    values, bad = RAIN.copy(), np.zeros(RAIN.shape, bool)
    for at, reading in {(20, 50): 40.0, (40, 24): 500.0}.items():
        values[at], bad[at] = reading, True
    values[60, 100:130], values[80], values[[MIDDLE, MIDDLE + 1]] = 1.7, 0.2, 0
    bad[60, 100:130] = bad[80] = bad[[MIDDLE, MIDDLE + 1]] = True
    rain, faults, words = screened(values)
    np.testing.assert_array_equal(rain, np.where(bad, np.nan, RAIN))
    assert faults == {
        20: "absurd",
        40: "absurd",
        60: "stuck",
        80: "stuck",
        112: "false zeros",
        113: "false zeros",
    }
    assert "all around them; that was set aside: 112, 113" in words


def test_a_gauge_that_is_blocked_for_one_band_keeps_the_others():
    values = RAIN.copy()
    values[MIDDLE, 60:100] = 0
    rain, faults, _ = screened(values)
    assert faults == {MIDDLE: "false zeros"} and np.isnan(rain[MIDDLE, 60:100]).all()
    np.testing.assert_array_equal(np.nan_to_num(rain), values)


def cell(width, peak):
    return (peak * np.exp(-((X - 20 * (HOURS - 8.5)) ** 2 + Y**2) / width**2)).round(1)


SOUND = {
    "bands": (RAIN, {}),
    "a cloudburst": (RAIN + cell(4, 45), {}),
    "a cloudburst at one gauge of a sparse network": (cell(0.5, 90), {"minutes": 60, "spacing": 8}),
    "a dry half": (RAIN * (Y > 0), {}),
    "a dry valley": (RAIN * (Y != 0), {}),
    "steady rain": (np.tile((2 + X / 20).round(1), 100), {}),
    "a front with steady rain behind it": (2.0 * (X < 2 * HOURS - 30), {}),
    "a smooth cell, by the minute": (cell(20, 3)[:, 30:56].repeat(10, axis=1), {"minutes": 1}),
    "single tips, without the dry steps": (np.where(RAIN == 0.1, RAIN, np.nan), {}),
    "dry weather": (0 * RAIN, {}),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_gauges_are_left_alone(name):
    values, layout = SOUND[name]
    rain, faults, words = screened(values, **layout)
    np.testing.assert_array_equal(rain, values)
    assert not faults and not words


def test_what_cannot_be_told_is_a_concern():
    rising = np.tile(np.arange(1.0, 7), (len(X), 1))
    rain, faults, words = screened(rising)
    assert (rain == rising).all() and not faults and "fits running totals but also rain that sets in" in words
    idle = np.tile(COUNTERS["from zero"][:, -1:], 24)
    assert "as running totals do in dry weather" in screened(idle)[2]
    assert "check the unit" in screened(RAIN * 1000)[2]


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")
def test_measured_gauges(shared):
    for name in ("openmrg_radar_140_buckets", "radolan_rw_20221018_hourly", "radolan_ry_20210823"):
        assert (screen_gauges(xr.load_dataset(shared / f"rain/field/{name}.nc")).fault == "").all()
    private = xr.load_dataset(shared / "rain/amsterdam_pws_5min.nc").isel(time=slice(15000, 19000))
    never_wet = (private.rainfall.max("time") == 0).values & (private.rainfall.count("time") > 2000).values
    result = screen_gauges(private)
    assert never_wet.any() and (result.fault.values[never_wet] == "false zeros").all()
    assert result.rain.sum() > 0.99 * private.rainfall.sum()
