"""Rain, geometries and A-scans in tables as they arrive: the right values, and a word on the rest."""

import gzip
import io
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sparsense.datasets import InputError, open_result, read_gauges, read_geometry, read_scan
from sparsense.datasets.formats import columns

TIMES = pd.date_range("2024-06-21 10:00", periods=4, freq="h")
RAIN = np.array([[0, 2.54, 5.08, 0], [2.54, 0, 0, 12.7]])
PLACES = "station,lon,lat\nBonn,7.1,50.7\nBad Ems,7.7,50.3\n"


@pytest.fixture(params=["small", "large"])
def read(request, tmp_path, monkeypatch):
    """Read a text, by the parser for small files and by that for large ones. Returns the warnings too."""
    monkeypatch.setattr(columns, "LARGE", 0 if request.param == "large" else columns.LARGE)
    (tmp_path / "places.csv").write_text(PLACES)

    def run(reader, text, **options):
        (tmp_path / "a.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        places = {"stations": tmp_path / "places.csv"} if reader is read_gauges else {}
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            return reader(tmp_path / "a.csv", **places | options), " | ".join(str(w.message) for w in said)

    return run


def long(head="station,time,rain", row="{s},{t},{v}", scale=1.0, hours=0):
    rows = [
        row.format(s=name, t=time + pd.Timedelta(hours=hours), v=round(value * scale, 6), e=time.timestamp())
        for name, values in zip(["Bonn", "Bad Ems"], RAIN, strict=True)
        for time, value in zip(TIMES, values, strict=True)
    ]
    return "\n".join([head, *rows]) + "\n"


def wide(head="time,Bonn,Bad Ems", row="{t},{a},{b}", scale=(1, 1)):
    rows = zip(TIMES, *(RAIN * np.c_[list(scale)]).round(6), strict=True)
    return "\n".join([head, *(row.format(i=i, t=t, a=a, b=b) for i, (t, a, b) in enumerate(rows))]) + "\n"


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


INCH = 1 / 25.4
SHEET = [["Rain, June"], [], ["time", "Bonn", "Bad Ems"], *zip(TIMES.to_pydatetime(), *RAIN, strict=True)]
# The text, the options, and words of the warning, if there is to be one.
GAUGES = {
    "unit in a name": (long("station,time,precip_in", scale=INCH), {}, ""),
    "unit in brackets": (long("station,time,Rain\uff080.1 mm\uff09", scale=10), {}, ""),
    "a rate": (long("station,time,rain_mm_per_min", scale=1 / 60), {}, ""),
    "unit in a row": (long("station,time,rain\n,UTC,inches", scale=INCH), {}, ""),
    "unit in a column": (long("station,time,rain,unit", "{s},{t},{v},in", INCH), {}, ""),
    "unit in a comment": (long("# units: cm\nstation,time,rain", scale=0.1), {}, ""),
    "unit in a title": (long("Rainfall in inches\nstation,time,rain", scale=INCH), {}, ""),
    "unit by option": (long("station,time,rain (tips)", scale=5), {"units": "0.2 mm"}, ""),
    "unit for each station": (wide("time,Bonn (in),Bad Ems [cm]", scale=(INCH, 0.1)), {}, ""),
    "zone in the heading": (long("station,time (UTC+2),rain", hours=2), {}, ""),
    "zone in a name": (long("station,time_cet,rain", hours=1), {}, ""),
    "zone in a row": (long("station,time,rain\n-,UTC-5,mm", hours=-5), {}, ""),
    "zone in a column": (long("station,time,tz,rain", "{s},{t},EDT,{v}", hours=-4), {}, ""),
    "zone in a comment": (long("# Times are in CEST\nstation,time,rain", hours=2), {}, ""),
    "zone by option": (long("station,local time,rain", hours=2), {"timezone": "Europe/Berlin"}, ""),
    "stamps that begin": (long("station,start_time,rain", hours=-1), {}, ""),
    "date and hour": (long("station,date,hour,rain", "{s},{t:%Y%m%d},{t.hour},{v}"), {}, ""),
    "date and hhmm": (long("station,Datum,Zeit,rain", "{s},{t:%d.%m.%Y},{t:%H%M},{v}"), {}, ""),
    "year to minute": (long("id,year,month,day,hour,minute,rr", "{s},{t:%Y,%m,%d,%H,%M},{v}"), {}, ""),
    "epoch": (long(row="{s},{e:.0f},{v}"), {"timezone": "UTC+5"}, ""),
    "named columns": (
        long("wo,tag,std,menge", "{s},{t:%F},{t:%H:%M},{v}"),
        {"station_column": "wo", "time_column": "tag,std", "variable": "menge"},
        "",
    ),
    "numbered columns": (long(""), {"station_column": "1", "time_column": "2", "variable": "3"}, ""),
    "a word at the end": (wide("time,Bonn,Bad Ems,remark", "{t},{a},{b},ok"), {}, "notes: 'remark'"),
    "many blank rows": (long("station,time,rain,by,unused", "{s},{t},{v},me,7") + ",,,,\n" * 20, {}, ""),
    "a trace under dashes": (long("station,time,rain\n-,-,-").replace(",0.0\n", ",T\n"), {}, ""),
    "digits as a float": (long(row="{s},{t:%Y%m%d%H%M}.0,{v}"), {}, ""),
    "digits in thousands": (long("station;time;rain", "{s};2,024,062,1{t.hour};{v}"), {}, ""),
    "date and hour as floats": (long("station,date,hour,rain", "{s},{t:%Y%m%d}.0,{t.hour}.0,{v}"), {}, ""),
    "traces": (long().replace(",0.0\n", ",T\n"), {}, ""),
    "decimal commas": (long().replace(",", ";").replace(".", ","), {}, ""),
    "gzip": (gzip.compress(long().encode("utf-16")), {}, ""),
    "workbook": (workbook(june=SHEET), {}, ""),
    "one sheet of two": (workbook(about=[["text"]], June=SHEET), {"sheet": "june"}, ""),
    "spellings": (long().replace("Bad Ems", "BAD  EMS").replace("BAD  EMS", "Bad Ems", 1), {}, "one station"),
    "notes": (wide("time,Bonn,remark,Bad Ems", "{t},{a},wiper ok,{b}"), {}, "notes: 'remark'"),
    "counter": (wide(",time,Bonn,Bad Ems", "{i},{t},{a},{b}"), {}, "count the rows"),
    "total column": (wide("time,Bonn,Bad Ems,Total", "{t},{a},{b},7"), {}, "totals: 'Total'"),
    "total row": (wide() + "-----,---,---\nTotal,7.62,15.24\n", {}, "totals: line 7"),
    "subtotals": (long().replace("Bad Ems", "Bonn,Sum,7.62\nBad Ems", 1), {}, "totals: line 6"),
    "commented out": (long() + "#Bonn,2024-06-21 10:00:00,9\n# checked\n", {}, "commented out"),
    "joined files": (long().replace("Bad Ems", "station,time,rain\nBad Ems", 1), {}, "repeating the header"),
    "footer": (wide() + "\nSource: the water board\n", {}, "text at the end"),
}


@pytest.mark.parametrize("name", GAUGES)
def test_gauges(read, name):
    text, options, words = GAUGES[name]
    rain, said = read(read_gauges, text, **options)
    np.testing.assert_allclose(rain, RAIN, atol=1e-4)
    assert (rain.time == TIMES).all() and rain.station.values.tolist() == ["Bonn", "Bad Ems"]
    assert rain.lon.values.tolist() == [7.1, 7.7] and words in said and bool(said) == bool(words)


@pytest.mark.parametrize(
    ("cell", "options", "doubted"),
    [
        ("M", {}, False),
        ("9999", {}, True),
        ("-999", {}, True),
        ("1e30", {}, True),
        ("\u221e", {}, True),
        ("9999.0", {"missing": 9999}, False),
        ("ERR", {"missing": ["88.8", "err"]}, False),
    ],
)
def test_a_missing_reading(read, cell, options, doubted):
    rain, said = read(read_gauges, long().replace("5.08", cell), **options)
    np.testing.assert_array_equal(rain, np.where(RAIN == 5.08, np.nan, RAIN))
    assert bool(said) == doubted == ("sparsense_concerns" in rain.attrs)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (long("station,time,rain (K)"), "'K'"),
        (long("station,time,rain\n,,furlongs/fortnite"), "furlongs/fortnite"),
        (wide("time,Bonn (degC),Bad Ems"), "degC"),
        (long("station,time (local),rain"), "--timezone"),
        (long().replace("2024-06-21 13", "2124-06-21 13", 1), "2124-06-21T13:00:00 lies 100 year"),
        (long().replace("2024-06-21 13", "2023-06-21 13", 1), "2023-06-21T13:00:00 lies 1 year"),
        (long().replace("5.08", "5,08"), "line 4 has a number beyond the last heading"),
        (long().replace("5.08", "5.08?"), "line 4, column 3"),
        (wide().replace("2.54", "oops"), "line 2, column 3"),
        (workbook(a=SHEET, b=SHEET), "--sheet"),
        (workbook(a=[*SHEET, [TIMES[-1].to_pydatetime(), "=1+1", 0]]), "B8 holds a formula"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), ".xlsx"),
    ],
    ids=range(12),
)
def test_gauges_that_are_refused(read, text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(read_gauges, text)


def test_a_space_in_the_time_is_no_delimiter(read):
    rain = read(read_gauges, long("time,station,rain", "{t},{s},{v}").replace("Bad Ems", "BadEms"))[0]
    np.testing.assert_array_equal(rain, RAIN)


def test_names_with_a_hash_and_names_that_only_look_alike(read):
    rows = [f"{name},{t},{5 + i},52,1\n" for i, name in enumerate(["#5", "aB", "Ab", "Total"]) for t in TIMES]
    rain, said = read(read_gauges, "station,time,lon,lat,rain\n" + "".join(rows), stations=None)
    assert rain.station.values.tolist() == ["#5", "aB", "Ab", "Total"] and (rain == 1).all() and not said


def test_one_gauge_under_two_names_is_a_concern(read):
    rows = [f"{'<b>Bonn</b>' if time.hour == 11 else 'Bonn'},{time},5,52,1\n" for time in TIMES]
    said = read(read_gauges, "station,time,lon,lat,rain\n" + "".join(rows), stations=None)[1]
    assert "never report together" in said


def test_each_file_has_its_own_unit(tmp_path):
    lines = {"mm": long().splitlines()[1:5], "in": long(scale=INCH).splitlines()[5:]}
    for unit, rows in lines.items():
        (tmp_path / f"{unit}.csv").write_text("\n".join([f"station,time,rain ({unit})", *rows]))
    (tmp_path / "s.csv").write_text(PLACES)
    np.testing.assert_allclose(
        read_gauges([tmp_path / "mm.csv", tmp_path / "in.csv"], tmp_path / "s.csv"), RAIN
    )


def test_the_summary_says_what_was_assumed_skipped_and_doubted(cli, tmp_path):
    (tmp_path / "s.csv").write_text(PLACES)
    (tmp_path / "a.csv").write_text(wide().replace("5.08", "9999") + "Total,1,2\n")
    out = cli("rain", "a.csv", "--stations", "s.csv", "--strict", "-o", "a.nc", code=3).out
    assert all(words in out for words in ("without a unit are mm", "are in UTC", "of totals", "holds 9999"))
    options = "--missing", 9999, "--units", "cm", "--timezone", "UTC+2", "--time-column", "time"
    cli("rain", "a.csv", "--stations", "s.csv", "-o", "a.nc", *options)
    result = open_result("a.nc")
    assert "9999" not in result.attrs["concerns"]
    assert result.rain.max() == pytest.approx(127) and result.time[0] == np.datetime64("2024-06-21T08:00")


POSITIONS = [[0.0254, 0, 0], [0, 0.0508, 0], [-0.0254, 0, 0.0127]]
GEOMETRIES = [
    "x (in),y (in),z\nin,in,in\n1,0,0\n0,2,0\n-1,0,0.5\n",
    "x_um;y_um;z_um\n25 400,0;0;0\n0;50 800,0;0\n-25 400,0;0;12 700\n",
    "x (in),y (in),z (in)\n1,0,0\n0,2,0\n-1,0,0.5\n",
    "x,y,z\nmm,mm,cm\n25.4,0,0\n0,50.8,0\n-25.4,0,1.27\n",
    "x_microns,y_microns,z\n25400,0,0\n0,50800,0\n-25400,0,12700\n",
    "x,y,z,unit\n1,0,0,in\n0,50.8,0,mm\n-1,0,0.5,in\n",
    "Microphone positions (mm)\n25.4,0,0\n0,50.8,0\n-25.4,0,12.7\n",
    "north,height,east\n0,0,0.0254\n0.0508,0,0\n0,0.0127,-0.0254\n",
    "x,y,depth\n0.0254,0,0\n0,0.0508,0\n-0.0254,0,-0.0127\n",
    "channel,x,y,z\n2,-0.0254,0,0.0127\n0,0.0254,0,0\n1,0,0.0508,0\n",
    "x,y,z,mic\n0,0.0508,0,M2\n-0.0254,0,0.0127,M3\n0.0254,0,0,M1\n",
    "mic,x,y,z\na,0.0254,0,0\nb,0,0.0508,0\nc,-0.0254,0,0.0127\nTotal,0,0.0508,0.0127\n",
    "x,y,z\n0.0254,0,0\n#9,9,9\n0,0.0508,0\n-0.0254,0,0.0127\n",
    workbook(array=[["x (m)", "y (m)", "z (m)"], *POSITIONS]),
]


@pytest.mark.parametrize("text", GEOMETRIES, ids=range(len(GEOMETRIES)))
def test_geometries(read, text):
    np.testing.assert_allclose(read(read_geometry, text)[0], POSITIONS, atol=1e-12)


@pytest.mark.parametrize("lon", [10, 179.9995])
def test_latitude_and_longitude_become_metres(read, lon):
    east = (lon + 0.001 + 180) % 360 - 180
    found = read(
        read_geometry, f"name,lat,lon,elevation (ft)\nA,45,{lon},0\nB,45.001,{lon},0\nC,45,{east},10\n"
    )[0]
    # At 45 degrees, a degree of the WGS 84 ellipsoid is 111,132 m northwards and 78,847 m eastwards.
    np.testing.assert_allclose(found - found[0], [[0, 0, 0], [0, 111.132, 0], [78.847, 0, 3.048]], atol=0.002)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x (cubits),y (cubits)\n1,0\n0,1\n", "cubits"),
        ("x_px,y_px\n1,0\n0,1\n", "px"),
        ("x,y\nK,K\n1,0\n0,1\n", "'K'"),
        ("channel,x,y\n1,1,0\n1,0,1\n", "channel 1 twice"),
        ("azimuth,elevation\n10,0\n20,5\n", "polar"),
    ],
)
def test_geometries_that_are_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(read_geometry, text)


T = 2e-6 + 1e-8 * np.arange(120)
WAVE = np.sin(np.arange(120) * 0.6).round(4)
BESIDE = [
    '"Record Length",120,Points',
    '"Sample Interval",1e-08,s',
    '"Source",CH1,',
    '"Trigger Point",0,Samples',
]
SCOPES = {
    "Tektronix": (
        "Model,MSO54\nHorizontal Units,s\nSample Interval,1e-08\nRecord Length,120\n,\nTIME,CH1\n",
        "{t:.6e},{y}",
    ),
    "Tektronix, beside": ("", "{beside},{t:.6e},{y},"),
    "Rigol": ("X,CH1,Start,Increment,\nSequence,Volt,2.000000e-06,1.000000e-08,\n", "{i},{y},"),
    "Rigol, in the header": ("CH1V,t0 =2e-06s, tInc = 1e-08,\n", "{y},,"),
    "PicoScope": ("Time;Channel A\n(us);(V)\n\n", "{us:.4f};{y}"),
    "Scopy": (
        ";Scopy version,abc\n;Nr of samples,120\n;Sample rate,1e+08\nSample,Time(S),CH1(V)\n",
        "{i},{t:g},{y}",
    ),
    "Keysight": ("x-axis,1\nsecond,Volt\n", "{t:+.6E},{y}"),
    "LeCroy": (
        "LECROYWR,1,Waveform\nSegments,1,SegmentSize,120\n#1,01-Jan-2024 10:00:00,0\nTime,Ampl\n",
        "{t:g},{y}",
    ),
    "settings alone": ("# sample rate: 100 MS/s\n# t0 = 2 us\namplitude\n", "{y}"),
    "dashes and notes": ("t_ns,A,note\n-,-,-\n", "{ns:.0f},{y},good contact"),
    "a rate gives the unit": ("Sample rate (MHz),100\ntime,A\n", "{us:.2f},{y}"),
}


def export(head, row):
    values = zip(T, WAVE, [*BESIDE, *[",,"] * 120], strict=False)
    return head + "".join(
        row.format(i=i, t=t, us=t * 1e6, ns=t * 1e9, y=y, beside=b) + "\n"
        for i, (t, y, b) in enumerate(values)
    )


@pytest.mark.parametrize("name", SCOPES)
def test_oscilloscope_exports(read, name):
    scan = read(read_scan, export(*SCOPES[name]))[0]
    np.testing.assert_allclose(scan, [WAVE])
    np.testing.assert_allclose(scan.time, T, rtol=1e-6)


def test_samples_over_range_are_clipped_and_sentinels_bridged(read):
    text = export("Time,A\n(us),(V)\n", "{us:.2f},{y}")
    scan, said = read(
        read_scan, text.replace(f",{WAVE[3]}\n", ",\u221e\n").replace(f",{WAVE[8]}\n", ",-9.9E37\n")
    )
    assert scan[0, 3] == -scan[0, 8] == np.abs(WAVE).max() and "2 sample(s) were over" in said
    scan, said = read(read_scan, text.replace(f",{WAVE[5]}\n", ",9999\n"))
    assert scan[0, 5] == pytest.approx((WAVE[4] + WAVE[6]) / 2) and "holds 9999" in said


def test_times_that_no_instrument_gives(read):
    text = export("time,A\n", "{us:.2f},{y}")
    for options in ({}, {"fs": 3e7}):
        with pytest.raises(InputError, match="--units"):
            read(read_scan, text, **options)
    for options in ({"units": "us"}, {"fs": 1e8}):
        np.testing.assert_allclose(read(read_scan, text, **options)[0].time, T)
    with pytest.raises(InputError, match="starts 2 s from its pulse"):
        read(read_scan, text, units="s", fs=1e8)
    with pytest.raises(InputError, match="'mm', which is no known time"):
        read(read_scan, export("time (mm),A\n", "{us:.2f},{y}"))
