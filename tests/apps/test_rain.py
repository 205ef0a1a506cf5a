import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sparsense.apps.rain import plot, track, track_geojson, track_table
from sparsense.datasets import InputError, open_result, read_gauges, simulate_rain
from sparsense.datasets.formats.dates import parse_times


def rand_index(a, b):
    def pairs(counts):
        return (counts * (counts - 1) / 2).sum()

    table = pd.crosstab(a, b).to_numpy()
    rows, columns = pairs(table.sum(axis=0)), pairs(table.sum(axis=1))
    chance = rows * columns / pairs(table.sum())
    return (pairs(table) - chance) / ((rows + columns) / 2 - chance)


@pytest.fixture(scope="module")
def scene():
    return simulate_rain(932, 48, storms=5, rng=1)


@pytest.mark.parametrize("weighted", [False, True])
def test_storms_are_told_apart_from_each_other_and_from_false_readings(scene, weighted):
    result, truth, wet = (
        track(scene, weighted=weighted),
        scene.true_area.values,
        (scene.rainfall_amount > 0).values,
    )
    assert rand_index(truth[wet], result.area.values[wet]) > 0.9
    assert rand_index(truth[wet & (truth > 0)], result.area.values[wet & (truth > 0)]) > 0.9
    match = result.sel(
        track=[np.bincount(result.area.values[truth == k])[1:].argmax() + 1 for k in range(1, 6)]
    )
    np.testing.assert_allclose(match.speed, scene.true_speed, rtol=0.2)
    assert np.abs((match.heading.values - scene.true_heading.values + 180) % 360 - 180).max() < 10
    assert not result.area.values[result.rain.values == 0].any()
    unknown = np.isnan(scene.rainfall_amount.values)
    assert (result.area.values[unknown & (truth > 0)] > 0).mean() > 0.7
    np.testing.assert_allclose(
        result.total_rain, [result.rain.where(result.area == k).sum() for k in result.track.values]
    )


def test_order_date_line_and_twin_stations_change_nothing(scene):
    scene = scene.isel(station=[*range(932), 5, 6]).assign_coords(station=np.arange(934))
    plain = track(scene)
    shuffled = track(scene.isel(station=np.random.default_rng(0).permutation(934)).transpose("time", ...))
    xr.testing.assert_identical(shuffled.sortby("station"), plain)
    moved = track(scene.assign_coords(lon=(scene.lon + 350) % 360 - 180))
    np.testing.assert_allclose(np.sort(moved.speed), np.sort(plain.speed), rtol=0.02)
    assert plot(moved).axes


def test_dry_weather_and_false_readings_alone_give_no_track(tmp_path):
    for false in (0, 0.05):
        result = track(simulate_rain(400, 48, storms=0, false=false, rng=0))
        assert (
            result.sizes["track"] == 0
            and track_table(result).empty
            and track_geojson(result)["features"] == []
        )
    plot(result).savefig(tmp_path / "dry.png")


def test_period_resampling_gaps_and_rates():
    scene = simulate_rain(200, 48, storms=2, rng=1)
    hourly = track(scene, start="2024-06-01T07:00", end="2024-06-01")
    assert hourly.sizes["time"] == 17
    whole = simulate_rain(200, 12, storms=1, missing=0, rng=0).rainfall_amount
    np.testing.assert_allclose(track(whole, resample="3h").rain[:, 1], whole[:, 3:6].sum("time"))
    assert track(scene.drop_isel(time=[10, 11])).rain[:, 10:12].isnull().all()
    flux = (scene.rainfall_amount / 3600).assign_attrs(units="kg m-2 s-1")
    xr.testing.assert_allclose(track(flux).rain, track(scene).rain)
    with pytest.raises(InputError, match="multiple of the 3600 s"):
        track(scene, resample="90min")
    with pytest.raises(InputError, match="run from 2024-06-01T01:00"):
        track(scene, start="2030-01-01")


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14 15:00",
        "2024-03-14T16:00:00+01:00",
        "2024/03/14 15:00",
        "14.03.2024 15:00",
        "3/14/24 3:00 PM",
        "2024031415",
        "14 Mar 2024 15:00",
        "March 14, 2024 15:00",
    ],
)
def test_date_spellings(text):
    assert parse_times(pd.Series([text]))[0] == np.datetime64("2024-03-14T15:00")


@pytest.fixture
def small():
    rain = simulate_rain(6, 5, storms=1, rng=0).rainfall_amount.assign_coords(station=list("123456"))
    return rain, rain.isel(time=0).to_dataframe()[["lon", "lat"]]


def assert_same(found, rain):
    np.testing.assert_allclose(found, rain)
    for name in ("lon", "lat"):
        np.testing.assert_allclose(found[name], rain[name])
    assert found.station.values.tolist() == rain.station.values.tolist() and (found.time == rain.time).all()


def test_long_and_wide_tables(small, tmp_path):
    (rain, places), data, stations = small, tmp_path / "d.csv", tmp_path / "s.csv"
    places.rename(columns={"lon": "Longitude", "lat": "LAT"}).to_csv(stations, sep=";", decimal=",")
    rain.to_dataframe().to_csv(data)
    assert_same(read_gauges(data), rain)
    rain.to_pandas().T.to_csv(data, date_format="%d/%m/%Y %H:%M", na_rep="NA")
    with pytest.raises(InputError, match=r"'01/06/2024 01:00' may be day-first or month-first"):
        read_gauges(data, stations)
    assert_same(read_gauges(data, stations, day_first=True), rain)
    with pytest.raises(InputError, match="--stations"):
        read_gauges(data, day_first=True)
    places[1:].to_csv(stations)
    with pytest.raises(InputError, match=r"1 station.* no coordinates \(1\)"):
        read_gauges(data, stations, day_first=True)


def test_dwd_zips(small, tmp_path, cli):
    rain, places = small
    for name, row in zip(rain.station.values, rain.fillna(-999).values, strict=True):
        lines = [
            f"{name:>11};20240601{hour + 1:02};    3;{value:6.1f};   0;-999;eor"
            for hour, value in enumerate(row)
        ]
        with zipfile.ZipFile(tmp_path / f"stundenwerte_RR_0000{name}_akt.zip", "w") as archive:
            archive.writestr(
                f"produkt_rr_stunde_0000{name}.txt",
                "\r\n".join(["STATIONS_ID;MESS_DATUM;QN_8;  R1;RS_IND;WRTR;eor", *lines]),
            )
            archive.writestr(
                f"Metadaten_Geographie_0000{name}.txt",
                "Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname\r\n"
                f" {name}; 10.0; 50.0; 9.0;19500101;20000101;K\u00f6ln\r\n"
                f" {name};10.0;{places.lat[name]};{places.lon[name]};20000102; ;K\u00f6ln\r\n".encode(
                    "latin-1"
                ),
            )
    assert_same(read_gauges(tmp_path), rain)
    assert f"{len(rain)} stations" in cli("rain", *tmp_path.glob("*.zip"), "-o", "one.nc").out


def test_command(cli, tmp_path):
    cli("simulate", "rain", "-o", "g.nc")
    cli("rain", "g.nc", "-o", "t.nc", "--csv", "t.csv", "--geojson", "t.geojson", "--plot", "t.png")
    result, features = open_result("t.nc"), json.loads((tmp_path / "t.geojson").read_text())["features"]
    assert len(features) == len(pd.read_csv("t.csv")) == result.sizes["track"] >= 8
    assert features[0]["geometry"]["coordinates"][0][1] == pytest.approx(
        float(result.track_lat[0].dropna("time")[0]), abs=1e-4
    )
    assert plot(result).axes


@pytest.mark.realdata
def test_measured_gauges(shared):
    result = track(xr.load_dataset(shared / "rain/openrainer_gauges_8d.nc"))
    lon = result.track_lon.sel(time=["2022-08-17T16:00", "2022-08-17T19:00"]).values
    assert np.nanmax(lon[:, 1] - lon[:, 0]) * 79 >= 80
    assert float(read_gauges(shared / "rain/amsterdam_pws_5min.nc").isnull().mean()) == pytest.approx(
        0.272, abs=0.001
    )
    assert read_gauges(shared / "rain/dwd/observations_recent_RR_akt.zip").count() in (9, 10)
    assert (read_gauges(shared / "rain/dwd/radolan_rain_gauge_data.csv") > 0).sum() == 309
