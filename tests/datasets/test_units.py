import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from sparsense.datasets import InputError
from sparsense.datasets.formats.dates import as_time, parse_times
from sparsense.datasets.formats.missing import find_sentinels
from sparsense.datasets.formats.units import factor, quantity, split_unit
from sparsense.datasets.formats.zones import as_zone, zone_in
from sparsense.datasets.rain.amounts import millimetres


@pytest.mark.parametrize(
    ("text", "base", "value"),
    [
        ("2 inches", "m", 0.0508),
        ('2"', "m", 0.0508),
        ("1FT", "m", 0.3048),
        ("10 mil", "m", 2.54e-4),
        ("1.5\u212b", "m", 1.5e-10),
        ("1.5 A", "m", 1.5e-10),
        ("3 Microns", "m", 3e-6),
        ("3\u00b5m", "m", 3e-6),
        ("2min", "s", 120),
        ("5 ps", "s", 5e-12),
        ("100 MS/s", "Hz", 1e8),
        ("1GSa/s", "Hz", 1e9),
        ("50mhz", "Hz", 5e7),
        ("0.232 in/us", "m/s", 5892.8),
        ("5.9 mm/\u00b5s", "m/s", 5900),
        ("10 m s-1", "m/s", 10),
        ("1 mph", "m/s", 0.44704),
        ("8 MeV", "J", 8e6 * 1.602176634e-19),
    ],
)
def test_quantities(text, base, value):
    assert quantity(text, base, "it") == pytest.approx(value, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("unit", "size", "is_rate"),
    [
        ("0.1 mm", 0.1, False),
        ("tenths of mm", 0.1, False),
        ("1/100 inch", 0.254, False),
        ("l/m\u00b2", 1, False),
        ("kg m**-2", 1, False),
        ("kg.m^-2", 1, False),
        ("m of water equivalent", 1000, False),
        ("kg/(m2 s)", 1, True),
        ("kg s-1 m-2", 1, True),
        ("mm/sec", 1, True),
        ("MM/HR", 1 / 3600, True),
        ("millimeters per hour", 1 / 3600, True),
        ("mm/24h", 1 / 86400, True),
        ("mm per 15 min", 1 / 900, True),
    ],
)
def test_units_of_rain(unit, size, is_rate):
    assert millimetres(unit, "it") == (pytest.approx(size), is_rate)


@pytest.mark.parametrize(
    "unit", ["K", "degC", "%", "1", "dBZ", "tips", "mm*10", "9**9**9**9", "m**9**9", "0 mm"]
)
def test_what_is_no_rain_is_refused_by_name(unit):
    with pytest.raises(InputError, match="no known depth") as error:
        millimetres(unit, "it")
    assert repr(unit) in str(error.value)


@pytest.mark.parametrize("unit", ["rad/s", "rpm", "m"])
def test_an_angular_frequency_is_not_hertz(unit):
    with pytest.raises(InputError, match="no known frequency"):
        factor(unit, "Hz", "it")


@pytest.mark.parametrize(
    ("heading", "parts"),
    [
        ("x\uff08mm\uff09", ("x", "mm")),
        ("x [parsnips]", ("x", "parsnips")),
        ("x in mm", ("x", "mm")),
        ("x_in", ("x", "in")),
        ("pos_x/feet", ("pos_x", "feet")),
        ("rain_mm_per_h", ("rain", "mm/h")),
        ("x_error", ("x_error", "")),
    ],
)
def test_units_in_headings(heading, parts):
    assert split_unit(heading, ["m", "m/s"]) == parts


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14 17:00 UTC+2",
        "2024-03-14 09:30 GMT-5:30",
        "2024-03-14 16:00 CET",
        "14.03.2024 16:00 (MEZ)",
        "Mar 14, 2024 11:00 AM EDT",
        "2024-03-14 16:00 Europe/Berlin",
        "2024-03-14T15:00Z",
        "2024-03-14 15:00:00 UTC",
        "1710428400",
        "1710428400.0",
        "1710428400000",
        "202403141500",
    ],
)
def test_stamps(text):
    assert parse_times(pd.Series([text]))[0] == np.datetime64("2024-03-14T15:00")


def test_zones():
    assert as_time("2024-06-01 10:00 UTC+2", "it") == np.datetime64("2024-06-01T08:00")
    assert parse_times(pd.Series(["2024063024"]))[0] == np.datetime64("2024-07-01")
    headings = [
        "time_utc",
        "Zeit [MESZ]",
        "local time (UTC-3)",
        "timeUTC",
        "timestamp",
        "latest",
        "local_time",
    ]
    assert list(map(zone_in, headings)) == ["utc", "MESZ", "UTC-3", "UTC", "", "", "local"]
    with pytest.raises(InputError, match=r"'CST'.*--timezone"):
        parse_times(pd.Series(["2024-03-14 15:00 CST"]))
    berlin = as_zone("europe/berlin", "it")
    autumn = pd.Series([f"2024-10-27 0{hour}:30" for hour in (1, 2, 2, 3)] * 2)
    found = parse_times(autumn, zone=berlin, series=np.repeat([0, 1], 4))
    assert ((found - np.datetime64("2024-10-26T23:30")) / np.timedelta64(1, "h")).tolist() == [0, 1, 2, 3] * 2
    with pytest.raises(InputError, match="2024-03-31T02:30 does not exist"):
        parse_times(pd.Series(["2024-03-31 02:30"]), zone=berlin)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sentinel_stands_apart(dtype):
    def found(*values):
        where = find_sentinels(np.array(values, dtype))
        return [] if where is None else np.flatnonzero(where).tolist()

    assert found(0, 3, 9999, np.nan, -999, 1e30, 999.9) == [2, 4, 5, 6]
    assert found(0, 700, 999) == found(0, 1, 5000) == found(1e22, 3e25, 2e21) == found(np.nan, 0) == []


def test_a_clean_small_file_loads_no_further_library(tmp_path):
    (tmp_path / "r.csv").write_text("station_id,time,lon,lat,rainfall_amount\nA,2024-06-01 10:00,5,52,0.1\n")
    (tmp_path / "g.csv").write_text("Array\nmic,x (mm),y_mm,z (mm)\n1,0,0,0\n2,40,0,0\n")
    (tmp_path / "s.csv").write_text("time (us),ch_1\n" + "".join(f"{i / 50},{i % 3}\n" for i in range(9)))
    code = (
        "import sys; from sparsense.datasets import *; read_gauges('r.csv'), read_geometry('g.csv');"
        "read_scan('s.csv'); print({'quantities', 'openpyxl', 'hdf5plugin', 'h5py'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("set()\n", "")
