"""`sparsense doa`: its inputs and outputs, and the tracks, tables and pictures of its results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import xarray as xr

from sparsense.apps import doa
from sparsense.apps.doa.tracks import with_tracks
from sparsense.datasets import make_array, open_result, read_geometry, simulate_talkers, write_result
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators.plane_wave import unit_vectors

RING, RATE, LIGHT = make_array("circular", 4, 0.0324), 16000, 299_792_458


@pytest.mark.parametrize(
    "text",
    [
        "0.02,0.01\n-0.02,0.03\n0,-0.04\n",
        "\ufeffX;Y;Z\n0,02;0,01;0\n-0,02;0,03;0\n0;-0,04;0\n",
        "0,02 0,01 0\n-0,02 0,03 0\n0 -0,04 0\n",
        "mic,y (mm),x_mm,note\nA,10,20,ok\nB,30,-20,\nC,-40,0,ok\n",
        "1 0.02 0.01 0\n2 -0.02 0.03 0\n3 0 -0.04 0\n",
    ],
)
def test_geometry_files(tmp_path, text):
    (tmp_path / "g.csv").write_text(text)
    np.testing.assert_allclose(
        read_geometry(tmp_path / "g.csv"), [[0.02, 0.01, 0], [-0.02, 0.03, 0], [0, -0.04, 0]]
    )


def test_command(cli, refused, tmp_path):
    talkers = simulate_talkers(rng=1)
    sound = talkers.sound.values / np.abs(talkers.sound.values).max()
    soundfile.write("a.flac", np.c_[sound, np.zeros(len(sound))], 16000)
    soundfile.write("quiet.wav", 0 * sound, 16000)
    np.savetxt("four.csv", talkers.position)
    np.savetxt("five.csv", np.vstack([talkers.position, [0, 0, 0]]))
    np.savetxt("mm.csv", 1000 * talkers.position)
    shown = cli(
        "doa", "a.flac", "--geometry", "five.csv", "--band", "500-3.5kHz", "-o", "a.nc", "--plot", "a.png"
    )
    assert "dead channel(s) 4" in shown.err and "two sides" in shown.out
    result = open_result("a.nc")
    found = unit_vectors(result.azimuth.values, result.elevation.values)
    truth = unit_vectors(talkers.true_azimuth.values, talkers.true_elevation.values)
    assert len(found) == len(truth) and (found @ truth.T).max(axis=0).min() > np.cos(np.radians(7))
    assert (
        "2 source(s)"
        in cli("doa", "a.flac", "--geometry", "four.csv", "--channels", "0,1,2,3", "--sources", 2).out
    )
    assert "5 channels, but the geometry has 4" in refused("doa", "a.flac", "--geometry", "four.csv")
    assert "millimetres" in refused("doa", "a.flac", "--geometry", "mm.csv", "--channels", "0,1,2,3")
    assert "silent" in refused("doa", "quiet.wav", "--geometry", "four.csv")
    assert "--geometry" in refused("doa", "a.flac")
    (tmp_path / "cut.wav").write_bytes((tmp_path / "quiet.wav").read_bytes()[:9000])
    assert "truncated" in refused("doa", "cut.wav", "--geometry", "four.csv")
    cli("simulate", "doa", "-o", "field.npz")
    assert "6 source(s)" in cli("doa", "field.npz", "--plot", "b.png").out


@pytest.fixture(scope="module")
def sound():
    """A second of noise from azimuth 70 at `RING`."""
    rng = np.random.default_rng(0)
    frequency = np.fft.rfftfreq(RATE, 1 / RATE)[:, None]
    steering = np.exp(2j * np.pi * frequency / 343 * (RING @ unit_vectors(70, 20)))
    clean = np.fft.irfft(complex_normal(rng, len(frequency), 1) * steering, axis=0)
    return 0.1 * clean / clean.std() + 0.003 * rng.standard_normal(clean.shape)


def phasors(positions, wavelength):
    """(sensor, snapshot) of a wave from azimuth 70."""
    rng = np.random.default_rng(0)
    steering = np.exp(2j * np.pi / wavelength * positions @ unit_vectors(70, 0))
    return np.outer(steering, complex_normal(rng, 100)) + 0.02 * complex_normal(rng, len(positions), 100)


def write_xml(name, positions):
    points = "".join(f'<pos x="{x}" y="{y}" z="{z}"/>' for x, y, z in positions)
    Path(name).write_text(f"<MicArray>{points}</MicArray>")


def write_sigmf(stem, samples, rate, positions=None, frequency=None):
    kind = "c" if np.iscomplexobj(samples) else "r"
    about = {
        "core:datatype": f"{kind}f64_le",
        "core:sample_rate": rate,
        "core:num_channels": samples.shape[1],
    }
    capture = {"core:sample_start": 0}
    if frequency:
        capture["core:frequency"] = frequency
    if positions is not None:
        capture["spatial:element_geometry"] = [{"point": point} for point in positions.tolist()]
    Path(f"{stem}.sigmf-meta").write_text(json.dumps({"global": about, "captures": [capture]}))
    samples.tofile(f"{stem}.sigmf-data")


def azimuth(path="a.nc"):
    return float(open_result(path).azimuth[0])


def near(degrees):
    return pytest.approx(degrees, abs=2)


def test_one_file_for_each_channel(cli, refused, sound):
    names = [f"take_ch{number}.wav" for number in (8, 9, 10, 11)]
    for name, samples in zip(names, sound.T, strict=True):
        soundfile.write(name, samples, RATE)
    write_xml("take.xml", RING)
    shown = cli("doa", *sorted(names), "-o", "a.nc", "--csv", "a.csv")
    assert azimuth() == near(70) and ", ".join(names) in shown.out and "take.xml" in shown.out
    assert pd.read_csv("a.csv").loc[0, ["source", "azimuth_deg"]].tolist() == pytest.approx([1, azimuth()])
    assert doa.locate_recording(names, RING).azimuth[0] == pytest.approx(azimuth())
    assert "3 mono files" in refused("doa", *names[:3])
    assert "has one channel" in refused("doa", names[0])
    assert "take_ch12.wav: no such file" in refused("doa", *names[:3], "take_ch12.wav")
    Path("link.nc").symlink_to(names[2])
    assert "also an input" in refused("doa", *names, "-o", "link.nc")
    assert "also an input" in refused("doa", *names, "--csv", "take.geometry.csv")
    assert "1 done" in cli("doa", *names, "-o", "out/{}.nc").out
    assert "1 already done" in cli("doa", *names, "-o", "out/{}.nc").out
    soundfile.write(names[3], sound[:, 3], RATE, "PCM_24")
    assert "1 done" in cli("doa", *names, "-o", "out/{}.nc").out


def test_a_rerun_sees_what_lies_beside_each_file(cli, sound):
    soundfile.write("a.wav", sound, RATE)
    write_xml("a.xml", RING * [-1, 1, 1])
    write_sigmf("b", sound, RATE, RING)
    command = "doa", "a.wav", "b.sigmf-data", "b.sigmf-meta", "-o", "out"
    assert "2 file(s): 2 done" in cli(*command).out
    assert [azimuth("out/a.nc"), azimuth("out/b.nc")] == near([110, 70])
    np.savetxt("a.geometry.csv", RING)
    assert "1 done, 1 already done" in cli(*command).out
    np.roll(sound, 1, axis=1)[:-1].tofile("b.sigmf-data")
    assert "1 done, 1 already done" in cli(*command).out
    assert [azimuth("out/a.nc"), azimuth("out/b.nc")] == near([70, 160])


def test_a_recorders_xml_is_no_geometry(refused, sound):
    soundfile.write("a.wav", sound, RATE)
    Path("a.xml").write_text('<?xml version="1.0"?><BWFXML><SCENE>1</SCENE></BWFXML>')
    assert "pass --geometry" in refused("doa", "a.wav")


def test_complex_sigmf_is_radio(cli, refused):
    positions = make_array("circular", 5, 0.25)
    samples = phasors(positions, LIGHT / 433e6).T
    write_sigmf("a", samples, 1e6, positions, 433e6)
    assert "speed of light" in cli("doa", "a.sigmf-meta", "--horizon", "-o", "a.nc", "--plot", "a.png").out
    assert azimuth() == near(70) and open_result("a.nc").elevation[0] == 0
    assert "--window is for recordings" in refused("doa", "a.sigmf-meta", "--window", 1)
    for channel in range(5):
        write_sigmf(f"rx{channel}", samples[:, [channel]], 1e6)
    np.savetxt("rx.geometry.csv", positions * [-1, 1, 1])
    parts = sorted(Path().glob("rx*.sigmf-*"))
    assert "no core:frequency; pass --frequency" in refused("doa", *parts)
    cli("doa", *parts, "--frequency", "433MHz", "-o", "a.nc")
    assert azimuth() == near(110)
    write_sigmf("real", samples.real, 1e8, positions)
    assert "--speed" in refused("doa", "real.sigmf-meta")


@pytest.mark.parametrize(
    ("frequency", "speed", "stored", "flags", "said"),
    [
        (40e3, 343, {}, [], "sound in air, at 343 m/s"),
        (2.4e9, LIGHT, {}, [], "speed of light"),
        (30e3, 1480, {"sound_speed": 1480}, [], "1480 m/s"),
        (5e6, 1480, {}, ["--speed", "1.48km/s"], ""),
        (500e3, LIGHT, {}, ["--speed", "Light"], ""),
    ],
)
def test_the_speed_of_phasors(cli, refused, frequency, speed, stored, flags, said):
    positions = make_array("linear", 6, 0.5 * speed / frequency)
    field = phasors(positions, speed / frequency)
    np.savez("a.npz", field=field, positions=positions, frequency=frequency, **stored)
    assert said in cli("doa", "a.npz", "-o", "a.nc", *flags).out
    assert azimuth() == near(70)
    assert "--speed auto is for recordings" in refused("doa", "a.npz", "--speed", "auto")
    if flags:
        assert "pass --speed" in refused("doa", "a.npz")


def test_bad_speeds_and_a_table_of_tracks(cli, refused, sound):
    soundfile.write("a.wav", sound, RATE)
    write_xml("a.geometry.xml", RING)
    assert "light or auto" in refused("doa", "a.wav", "--speed", "fast")
    assert "above 0" in refused("doa", "a.wav", "--speed", "0")
    cli("doa", "a.wav", "--window", "250ms", "--sources", 1, "-o", "a.csv")
    table = pd.read_csv("a.csv")
    assert table.time_s.tolist() == [0.125, 0.375, 0.625, 0.875] and table.track.tolist() == [1] * 4
    assert table.azimuth_deg.tolist() == near([70] * 4)


def windows(*paths, step=0.5, error=2.0, elevation=20.0):
    """A result's windows, in which no path of azimuths keeps its rank; and the path of each estimate."""
    rng = np.random.default_rng(0)
    truth = rng.permuted(np.tile(np.arange(len(paths)), (len(paths[0]), 1)), axis=1)
    azimuths = np.take_along_axis(np.transpose(paths), truth, axis=1)
    azimuths = (azimuths + error * rng.standard_normal(truth.shape)) % 360
    values = {
        "azimuth": azimuths,
        "elevation": 0 * azimuths + elevation,
        "azimuth_error": 0 * azimuths + error,
    }
    variables = {f"window_{name}": (("time", "rank"), one) for name, one in values.items()}
    result = xr.Dataset(variables, {"time": step * (np.arange(len(truth)) + 0.5)})
    return result, np.where(np.isnan(azimuths), -1, truth)


T = np.arange(0, 20, 0.5)
SCENES = {
    "on the seam": [0 * T, 0 * T + 30],
    "round and round": [30 * T],
    "crossing on the seam": [290 + 8 * T, 100 - 11 * T],
    "passing one who stands": [0 * T + 103, 20 + 10 * T],
    "a long pause": [np.where((T > 3) & (T < 17), np.nan, 40)],
    "walking on in silence": [np.where((T > 8) & (T < 11), np.nan, 10 * T)],
    "taking turns": [np.where(T % 1, np.nan, 40), np.where(T % 1, 65, np.nan)],
    "setting off and stopping": [np.clip(20 * (T - 6), 0, 120)],
}


@pytest.mark.parametrize("elevation", [20.0, 0.0, np.nan])
@pytest.mark.parametrize("name", SCENES)
def test_each_source_is_one_track(name, elevation):
    paths = SCENES[name]
    result, truth = windows(*paths, elevation=elevation)
    tracks = with_tracks(result).window_track.values
    apart = np.abs((paths[0] - paths[-1] + 180) % 360 - 180)
    clear = ~(apart < 8)[:, None] | (len(paths) == 1)
    owners = [set(tracks[clear & (truth == source)]) for source in range(len(paths))]
    assert sorted(map(sorted, owners)) == [[number + 1] for number in range(len(paths))]
    assert not tracks[truth < 0].any()


def test_strays_get_no_track_and_wide_errors_widen_the_gate():
    strays = np.full(len(T), np.nan)
    strays[[3, 4, 20, 33]] = 200, 310, 140, 203
    result, truth = windows(0 * T + 40, strays)
    np.testing.assert_array_equal(with_tracks(result).window_track, truth == 0)
    assert (with_tracks(windows(0 * T + 40, error=20)[0]).window_track == 1).all()
    hiss = windows(np.random.default_rng(1).uniform(0, 360, 200), elevation=0)[0]
    assert (with_tracks(hiss).window_track > 0).mean() < 0.2
    assert (with_tracks(hiss.assign(window_doubtful=hiss.time > 0)).window_track > 0).mean() < 0.05


@pytest.fixture(scope="module")
def released():
    """A result as the first release wrote it."""
    result = open_result(Path(__file__).with_name("results") / "doa-recording-1.nc")
    return result.drop_dims(["time", "rank"], errors="ignore")


@pytest.mark.parametrize("part", [{"time": [0]}, {"rank": []}, {"rank": [], "source": []}])
def test_results_with_next_to_nothing(released, part, tmp_path):
    result = with_tracks(released.merge(windows(T)[0]).isel(part))
    assert not result.window_track.any() and doa.summary(result)["tracks"].startswith("0 in")
    assert len(doa.direction_table(result)) == result.window_track.size
    doa.plot(result).savefig(tmp_path / "a.png", dpi=20)


def test_apparent_speeds_in_the_summary_the_table_and_the_picture(released, tmp_path):
    timed = windows(130 + T, error=0, elevation=np.nan)[0]
    timed["window_apparent_speed"] = 0 * timed.window_azimuth + 360
    timed["window_back_azimuth"] = (90 - timed.window_azimuth) % 360
    timed["window_doubtful"] = timed.time > 19
    values = {
        "azimuth": 130,
        "azimuth_error": 0.5,
        "back_azimuth": 320,
        "amplitude": 2,
        "apparent_speed": 360,
    }
    values |= {"elevation": np.nan, "elevation_error": np.nan, "apparent_speed_error": np.nan}
    result = released.isel(source=[0]).assign({name: ("source", [one]) for name, one in values.items()})
    result["sky_map"] = result.sky_map.assign_attrs(long_name="$\\power$")
    write_result(with_tracks(result.merge(timed)).assign_attrs(speed="auto"), tmp_path / "a.nc")
    result = open_result(tmp_path / "a.nc")
    lines = doa.summary(result)
    assert lines["source 1"] == (
        "azimuth 130.0 +- 0.5, back azimuth 320.0 +- 0.5 degrees, apparent speed 360 (error unknown) m/s, "
        "amplitude 2"
    )
    assert lines["tracks"] == "1 in 40 window(s); 2 window(s) are doubtful"
    assert lines["track 1"] == (
        "0.25 to 19.75 s, 40 estimates, azimuth 130 to 150, back azimuth 320 to 300 degrees, apparent speed "
        "about 360 m/s"
    )
    last = doa.direction_table(result).iloc[-1]
    assert (last.time_s, last.track, last.apparent_speed_m_s, last.doubtful) == (19.75, 1, 360, True)
    figure = doa.plot(result, "$\\a$.wav")
    figure.savefig(tmp_path / "a.png", dpi=20)
    labels = [axes.get_ylabel() for axes in figure.axes]
    assert labels[2:] == ["azimuth (degrees)", "apparent speed (m/s)"]
    assert doa.plot(result.assign_attrs(horizon=1)).axes[0].get_ylabel() == r"\$\power\$ (dB)"
