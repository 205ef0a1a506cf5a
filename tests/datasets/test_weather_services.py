"""Files laid out as the weather services publish them: the right mm at the right time in UTC."""

import gzip
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sparsense.datasets import InputError, read_gauges
from sparsense.datasets.formats import columns

PLACES = "station,lon,lat\n" + "".join(
    f"{name},5.18,52.1\n" for name in (44, 260, 550, "BER", "DSM", 1014002)
)
NAN = np.nan


@pytest.fixture(params=["small", "large"])
def read(request, tmp_path, monkeypatch):
    """By the parser for small files and by that for large ones, with Windows' line ends and code page."""
    monkeypatch.setattr(columns, "LARGE", 0 if request.param == "large" else columns.LARGE)
    (tmp_path / "places.csv").write_text(PLACES)

    def run(text, **options):
        (tmp_path / "a.txt").write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
        listed = {} if re.search(r"(?i)\blon", text) else {"stations": tmp_path / "places.csv"}
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            return read_gauges(tmp_path / "a.txt", **listed | options), " | ".join(
                str(w.message) for w in said
            )

    return run


def rows(head, row, *cells):
    return head + "\n" + "".join(row.format(*one) + "\n" for one in zip(*cells, strict=True))


KNMI_LEGEND = """BRON: KNMI

YYYYMMDD = datum (YYYY=jaar,MM=maand,DD=dag)
DD       = wind at the time of the reading (90=east, 270=west, 0=calm)
RH       = neerslag (in 0.1 mm) (-1 voor <0.05 mm)

"""
KNMI_HOURS = rows(
    "# STN,YYYYMMDD,   HH,   DD,   RH\n",
    "  260,202406{},{:>5},  270,{:>5}",
    (21, 21, 21, 22),
    (22, 23, 24, 1),
    (12, -1, "", 3),
)
KNMI_STATIONS = (
    "# STN         LON(east)   LAT(north)  ALT(m)      NAME\n"
    "# 260         5.180       52.100      1.90        De Bilt\n"
)
KNMI_OLD_STATIONS = (
    "# STN      LON(east)   LAT(north)     ALT(m)  NAME\n"
    "# 260:         5.180       52.100       1.90  DE BILT\n# \n"
)
FRANCE = "NUM_POSTE;NOM_USUEL;LAT;LON;ALTI;"
ARBENT = "01014002;ARBENT;52.100000;5.180000;534;"
SWISS = "station_abbr;reference_timestamp;tre200s0;"
DWD_SPANS = "STATIONS_ID;MESS_DATUM_BEGINN;MESS_DATUM_ENDE;QN;RS_01;RTH_01;RWH_01;RS_IND_01;eor"
SPAN = "         44;{0}{1};{0}{2};    3;{3:>7};  -999;  -999;   0;eor"
METARS = "#DEBUG: Time Zone     -> {}\n#DEBUG: Entries Found -> 8\nstation,valid,lon,lat,tmpf,p01i"
# The text; the end of the first interval; the step; the mm; and words of the warning, if there is to be one.
FILES = {
    "KNMI hours": (KNMI_LEGEND + KNMI_HOURS, "2024-06-21 22:00", "1h", [1.2, 0, NAN, 0.3], ""),
    "KNMI hours by script": (KNMI_STATIONS + KNMI_HOURS, "2024-06-21 22:00", "1h", [1.2, 0, NAN, 0.3], ""),
    "KNMI hours by the old script": (
        KNMI_OLD_STATIONS + KNMI_HOURS.replace("HH", " H"),
        "2024-06-21 22:00",
        "1h",
        [1.2, 0, NAN, 0.3],
        "",
    ),
    "KNMI days": (
        KNMI_LEGEND + rows("# STN,YYYYMMDD,   RH,  RHX\n", "  260,202406{},{:>5},    9", (21, 22), (-1, 143)),
        "2024-06-22",
        "1D",
        [0, 14.3],
        "",
    ),
    "KNMI rain stations": (
        KNMI_LEGEND + rows("STN,YYYYMMDD,   RD,   SX,", "550,202406{},{:>5},     ,", (21, 22), (7, 0)),
        "2024-06-21 08:00",
        "1D",
        [0.7, 0],
        "",
    ),
    "KNMI 10 minutes": (
        rows(
            "# RI_REGENM_10 in mm/h\n"
            "# DTG                LOCATION   NAME        LATITUDE  LONGITUDE  RI_PWS_10  RI_REGENM_10",
            "2024-06-21 00:{}0:00  260_R_a    De Bilt A   52.1      5.18       {:<11}{}",
            (1, 2, 3),
            (1, "", 1),
            (6, 1.2, ""),
        ),
        "2024-06-21 00:10",
        "10min",
        [1, 0.2, NAN],
        "",
    ),
    "France hours": (
        rows(
            FRANCE + "AAAAMMJJHH;RR1;QRR1",
            ARBENT + "20240621{};{};{}",
            (10, 11, 12, 13),
            (0.2, "", 80, 0),
            (1, "", 2, 9),
        ),
        "2024-06-21 10:00",
        "1h",
        [0.2, NAN, NAN, 0],
        "marks as doubtful",
    ),
    "France 6 minutes": (
        rows(
            FRANCE + "AAAAMMJJHHMN;RR;QRR",
            ARBENT + "2024062110{};{};9",
            ("00", "06", 18),
            ("0.200", "2.600", 0),
        ),
        "2024-06-21 10:00",
        "6min",
        [0.2, 2.6, NAN, 0],
        "",
    ),
    "France days": (
        rows(FRANCE + "AAAAMMJJ;RR;QRR", ARBENT + "202406{};{};1", (21, 22), (14.7, 0)),
        "2024-06-22 06:00",
        "1D",
        [14.7, 0],
        "",
    ),
    "Reunion": (
        rows(FRANCE + "AAAAMMJJHH;RR1", "97418110;GILLOT;52.1;5.18;8;20240621{};{}", (10, 11), (1, 2)),
        "2024-06-21 06:00",
        "1h",
        [1, 2],
        "",
    ),
    "France by API": (
        rows("POSTE;DATE;RR6", "01014002;2024062110{};{}", ("00", "06"), ("0,0", "1,1")),
        "2024-06-21 10:00",
        "6min",
        [0, 1.1],
        "",
    ),
    "Swiss 10 minutes": (
        rows(SWISS + "rre150z0", "BER;01.06.2024 10:{}0;18;{}", (0, 1, 2), (0.2, "", 1)),
        "2024-06-01 10:00",
        "10min",
        [0.2, NAN, 1],
        "",
    ),
    "Swiss hours before 2018": (
        rows(SWISS + "rre150h0", "BER;01.06.2017 {}:00;18;{}", (16, 17), (0.2, 1)),
        "2017-06-01 15:40",
        "1h",
        [0.2, 1],
        "",
    ),
    "Swiss days": (
        rows(SWISS + "rka150d0;rre150d0", "BER;0{}.06.2024 00:00;18;9;{}", (1, 2), (0.2, 1)),
        "2024-06-02 06:00",
        "1D",
        [0.2, 1],
        "",
    ),
    "Swiss current values": (
        "Station/Location;Date;tre200s0;rre150z0;ppz850s0\nBER;202406011020;19.10;0.30;-\n",
        "2024-06-01 10:20",
        "10min",
        [0.3],
        "",
    ),
    "IDAweb": (
        rows("\nstn;time;rre150h0", "BER;20170601{};{}", (16, 17, 18), (0.2, "-", 1)),
        "2017-06-01 16:00",
        "1h",
        [0.2, NAN, 1],
        "",
    ),
    "DWD spans of minutes": (
        rows(
            DWD_SPANS,
            SPAN,
            ["2022010110"] * 4,
            ("00", "03", "04", "06"),
            ("02", "03", "05", "07"),
            (0, 0.12, -999, 0),
        ),
        "2022-01-01 10:00",
        "1min",
        [0, 0, 0, 0.12, NAN, NAN, 0, 0],
        "",
    ),
    "DWD spans in MEZ": (
        rows(DWD_SPANS, SPAN, ["1997070410"] * 2, ("00", "02"), ("01", "02"), (0, 0.5)),
        "1997-07-04 09:00",
        "1min",
        [0, 0, 0.5],
        "",
    ),
    "DWD into 2000": (
        rows(
            "STATIONS_ID;MESS_DATUM;  QN;RWS_10;eor", "44;{};3;{};eor", (199912312350, 200001010000), (1, 2)
        ),
        "1999-12-31 22:50",
        "10min",
        [1, *[NAN] * 6, 2],
        "",
    ),
    "DWD hours before 2000": (
        rows("STATIONS_ID;MESS_DATUM;QN_8;  R1;eor", "44;19970704{};3;{};eor", (10, 11), (1, -999)),
        "1997-07-04 10:00",
        "1h",
        [1, NAN],
        "",
    ),
    "DWD days": (
        rows("STATIONS_ID;MESS_DATUM;QN_4; RSK;RSKF;eor", "44;202406{};3;{};6;eor", (21, 22), (1, 2)),
        "2024-06-22 05:50",
        "1D",
        [1, 2],
        "",
    ),
    "DWD hours in the old layout": (
        rows("STATIONS_ID; MESS_DATUM; NIEDERSCHLAGSHOEHE;eor", "44;20140621{};{};eor", (10, 12), (1, 2)),
        "2014-06-21 10:00",
        "1h",
        [1, NAN, 2],
        "",
    ),
    "METAR with special reports": (
        rows(
            METARS.format("America/Chicago"),
            "DSM,2024-06-21 {},5.18,52.1,70.0,{}",
            ("00:54", "01:10", "01:31", "01:54", "02:05", "02:54", "03:54", "04:52"),
            ("T", 0.02, 0.07, "0.10", 0.05, "0.50", "M", 0.0001),
        ),
        "2024-06-21 05:54",
        "1h",
        [0, 2.54, 12.7, NAN, 0],
        "",
    ),
    "METAR three times an hour": (
        rows(
            "station,valid,p01m",
            "DSM,2024-06-21 0{}:{},{}",
            (0, 1, 1, 1, 2, 2, 2, 3),
            (35, 15, 35, 55, 15, 35, 55, 15),
            (9, 1, 2, 1, 2, 4, 0.5, 3),
        ),
        "2024-06-21 00:35",
        "1h",
        [9, 2, 4],
        "",
    ),
    "IEM hours": (
        rows("station,network,valid,precip_in", "DSM,IA_ASOS,2024-06-21 {}:00,{}", (17, 18), (0.1, 0.0001)),
        "2024-06-21 17:53",
        "1h",
        [2.54, 0],
        "",
    ),
    "IEM minutes": (
        rows(
            "station,station_name,valid(UTC),precip",
            "DSM,DES MOINES,2024-06-21 17:0{},{}",
            (0, 1),
            (0.01, "M"),
        ),
        "2024-06-21 17:00",
        "1min",
        [0.254, NAN],
        "",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout(read, name):
    text, first, step, mm, words = FILES[name]
    rain, said = read(text)
    np.testing.assert_allclose(rain, [mm])
    assert (rain.time == pd.date_range(first, periods=len(mm), freq=step)).all()
    assert rain.step == pd.Timedelta(step).total_seconds() and (rain.lon, rain.lat) == (5.18, 52.1)
    assert words in said and bool(said) == bool(words)


def test_options_count_for_more_than_the_description(read):
    rain = read(KNMI_HOURS.replace("   12", "  1.2"), units="mm", timezone="UTC+1")[0]
    assert rain[0, 0] == 1.2 and rain.time[0] == np.datetime64("2024-06-21T21:00")
    rain = read(FILES["Swiss days"][0], variable="rka150d0")[0]
    assert rain[0, 0] == 9 and rain.time[0] == np.datetime64("2024-06-02")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (KNMI_HOURS.replace("   12", "  1.2"), "line 3 has RH = 1.2, but KNMI gives whole tenths"),
        (FILES["Reunion"][0].replace("974", "984"), "98418110 keeps the time of its zone"),
        (rows(FRANCE + "AAAAMM;RR", ARBENT + "20240{};{}", (5, 6), (80, 90)), "sums of months"),
        (rows(DWD_SPANS, SPAN, ["2022010110"], ["05"], ["02"], [0]), "line 2 ends before it begins"),
        (rows(DWD_SPANS, SPAN, [""] * 9, [170101010000] * 9, [219901010000] * 9, [0] * 9), "above the limit"),
    ],
    ids=range(5),
)
def test_what_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


DWD_LIST = """Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland Abgabe
----------- --------- --------- ------------- --------- --------- ------------------ ---------- ------
00003 19930429 20120406            202     50.7827    6.0941 Aachen             Nordrhein-Westfalen
00044 20070209 20240622             -1     52.9336    8.2370 Gro\u00df Berlin 2 (FU) Niedersachsen    Frei
"""


def test_folders_zips_and_the_lists_beside_them(tmp_path):
    dwd, swiss, france = (tmp_path / name for name in ("dwd", "swiss", "france"))
    for folder in (dwd, swiss, france):
        folder.mkdir()
    (listed := dwd / "ein_min_rr_Beschreibung_Stationen.txt").write_text(DWD_LIST, "latin-1")
    with zipfile.ZipFile(packed := dwd / "1minutenwerte_nieder_00044_hist.zip", "w") as archive:
        archive.writestr("produkt_ein_min_rr_00044.txt", FILES["DWD spans of minutes"][0])
    for rain in (read_gauges(dwd), read_gauges(packed), read_gauges(packed, listed)):
        assert (rain.lon, rain.lat, rain.sum()) == (8.237, 52.9336, 0.12)

    (swiss / "ogd-smn_meta_stations.csv").write_text(
        "station_abbr;station_name;station_coordinates_lv95_east;station_coordinates_wgs84_lat;"
        "station_coordinates_wgs84_lon\n"
        "SMA;Z\u00fcrich / Fluntern;2685117.0;47.38;8.57\nBER;Bern;2601934.0;46.99;7.46\n",
        "cp1252",
    )
    for name in ("BER", "SMA"):
        text = FILES["Swiss 10 minutes"][0].replace("BER", name)
        (swiss / f"ogd-smn_{name.lower()}_t_now.csv").write_text(text)
    assert read_gauges(swiss).lon.values.tolist() == [7.46, 8.57]
    (swiss / "ogd-smn_ber_h_now.csv").write_text(SWISS + "rre150h0\nBER;01.06.2024 11:00;18;1.2\n")
    with pytest.raises(InputError, match="BER has readings that overlap"):
        read_gauges(swiss)

    (france / "MN_01_latest-2023-2024.csv.gz").write_bytes(
        gzip.compress(FILES["France 6 minutes"][0].encode())
    )
    assert read_gauges(france).sum() == pytest.approx(2.8)

    with zipfile.ZipFile(packed := tmp_path / "uurgeg_260_2021-2030.zip", "w") as archive:
        archive.writestr("uurgeg_260_2021-2030.txt", KNMI_LEGEND + KNMI_HOURS)
    (tmp_path / "result.txt").write_text(KNMI_STATIONS + KNMI_HOURS)
    assert read_gauges(packed, tmp_path / "result.txt").lat == 52.1


def test_knmi_netcdf_with_a_file_for_each_time(tmp_path):
    dims, about = (
        ("station", "time"),
        {"units": "mm/h", "long_name": "Precipitation Intensity (Rain Gauge) Mean"},
    )
    for minute, rate in ((10, 6.0), (20, 1.2), (40, 0.0)):
        coords = {"station": ["06260"], "time": [pd.Timestamp(2024, 6, 21, 0, minute)]}
        places = {"lon": ("station", [5.18]), "lat": ("station", [52.1])}
        data = {"pr": (dims, [[600.0]], {"units": "sec"}), "rg": (dims, [[rate]], about)}
        xr.Dataset(data | places, coords).to_netcdf(
            tmp_path / f"KMDS__OPER_P___10M_OBS_L2_2024062100{minute}.nc"
        )
    np.testing.assert_allclose(read_gauges(tmp_path), [[1, 0.2, NAN, 0]])
