import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from sparsense.apps.mmtc import detect_preambles
from sparsense.datasets import InputError, open_result, prach_preambles, read_iq, simulate_prach
from sparsense.datasets.preambles import ROOTS
from sparsense.operators import InputWarning


def found(result):
    return np.flatnonzero(result.active).tolist()


def lte_waveform(root, shift, first_block, blocks, delay):
    """Format 0 at 30.72 MHz, by the sum in TS 36.211, 5.7.3; `delay` samples late."""
    n, time = np.arange(839), (np.arange(3168 + 24576) - 3168) / 24576
    sequence = np.exp(-1j * np.pi * root * n * (n + 1) / 839)[(n + shift) % 839]
    lowest = 7 + 12 * (12 * first_block - 6 * blocks + 0.5)
    wave = np.polyval(np.fft.fft(sequence)[::-1], np.exp(2j * np.pi * time)) * np.exp(
        2j * np.pi * lowest * time
    )
    return np.pad(wave / 839, (delay, 2976 - delay))


def write_sigmf(stem, iq, datatype, **fields):
    parts = np.stack([iq.real, iq.imag], -1) / np.abs(iq).max()
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    values = parts if kind == "f" else np.rint((0.99 * parts + (kind == "u")) * 2 ** (bits - 1))
    values.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tofile(f"{stem}.sigmf-data")
    about = {"core:datatype": datatype, "core:sample_rate": 1.92e6, "core:version": "1.0.0"}
    about |= {f"core:{key}": value for key, value in fields.items()}
    Path(f"{stem}.sigmf-meta").write_text(json.dumps({"global": about, "captures": [], "annotations": []}))


def test_the_roots_are_each_used_once_and_wrap_round():
    assert sorted(ROOTS) == list(range(1, 839))
    assert [ROOTS[index] for index in (0, 22, 23, 24, 456, 836, 837)] == [129, 1, 838, 56, 230, 229, 610]
    np.testing.assert_allclose(prach_preambles(837, 419)[:, 2:], prach_preambles(0, 419)[:, :-2])


@pytest.mark.realdata
def test_the_preambles_are_those_of_the_measured_captures(shared):
    theirs = np.load(shared / "mimo/field/prach_lte_a.npz")["pilots"]
    np.testing.assert_allclose(prach_preambles(0, 119), theirs, atol=1e-6)


def test_the_standards_own_waveform_gives_its_index_and_advance():
    # With N_CS 93 a root has 9 preambles, so number 20 is the third shift of the third root.
    iq = lte_waveform(ROOTS[102], 2 * 93, first_block=4, blocks=50, delay=40 * 16)
    iq = iq + np.random.default_rng(0).standard_normal((len(iq), 2)) @ [1, 1j]
    result = detect_preambles(
        iq, 30.72e6, root_index=100, zero_correlation_zone=11, frequency=(4 + 3 - 25) * 180e3
    )
    assert found(result) == [20] and float(result.power[20]) == pytest.approx(1, rel=0.05)
    assert float(result.timing_advance[20]) == pytest.approx(640 / 30.72e6, abs=5e-8)


@pytest.mark.parametrize(
    "cell",
    [
        {"cyclic_shift": 13},
        {"cyclic_shift": 0, "format": 1},
        {"format": 2, "antennas": 2},
        {"format": 3, "cyclic_shift": 419, "root_index": 830},
        {"standard": "nr", "format": 2},
        {"standard": "nr", "format": 3, "cyclic_shift": 209, "fs": 7.68e6, "frequency": 1e6},
        {"fs": 2.048e6, "frequency": -123456.0},
    ],
)
def test_formats_rates_and_offsets(cell):
    scene = simulate_prach([0, 1, 30, 63], **cell, snr=-5, spread=25, frequency_offset=400, rng=0)
    result = detect_preambles(scene.iq)
    assert found(result) == [0, 1, 30, 63] and result.verdict == "ok"
    np.testing.assert_allclose(result.timing_advance, scene.true_timing_advance, atol=1e-7)
    np.testing.assert_allclose(result.frequency_offset, scene.true_frequency_offset, atol=250)


def test_the_false_alarm_rate_is_that_of_an_occasion():
    results = [detect_preambles(simulate_prach([], rng=seed).iq, false_alarm=0.2) for seed in range(100)]
    assert 5 <= sum(bool(result.active.any()) for result in results) <= 28


def test_an_early_preamble_is_doubted():
    scene = simulate_prach([5], snr=10, rng=0)
    with pytest.warns(InputWarning, match="before the occasion"):
        detect_preambles(scene.iq, start=float(scene.true_timing_advance[5]) + 0.35e-6)


@pytest.mark.parametrize("datatype", ["cf32_le", "cf64_be", "ci16_le", "ci32_be", "ci8", "cu8", "cu16_le"])
def test_sigmf_types_channels_and_archives(tmp_path, datatype):
    iq = simulate_prach(antennas=2, rng=0).iq.values
    write_sigmf(tmp_path / "a.b", iq, datatype, num_channels=2)
    with tarfile.open(tmp_path / "a.sigmf", "w") as archive:
        for ending in ("meta", "data"):
            archive.add(tmp_path / f"a.b.sigmf-{ending}", f"a/a.sigmf-{ending}")
    for name in ("a.b.sigmf-meta", "a.b.sigmf-data", "a.sigmf"):
        read = read_iq(tmp_path / name, start=1e-4, duration=1e-4)
        np.testing.assert_allclose(read, iq[192:384] / np.abs(iq).max(), atol=0.02)


def test_command(cli, refused):
    scene = simulate_prach(rng=0)
    write_sigmf("a", np.append(np.zeros(1920), scene.iq), "ci16_le")
    cell = ["--root-index", 22, "--zero-correlation-zone", 8]
    done = cli(
        "prach", "a.sigmf-meta", *cell, "--start", "1ms", "-o", "a.nc", "--csv", "a.csv", "--plot", "a.png"
    )
    assert "3 active: 5, 21, 47" in done.out and open_result("a.nc").timing_advance.units == "s"
    table = pd.read_csv("a.csv")
    np.testing.assert_allclose(
        table.timing_advance_us, scene.true_timing_advance[table.preamble.values] * 1e6, atol=0.1
    )
    scipy.io.savemat("b.mat", {"rxWaveform": scene.iq.values[None], "Fs": 1.92e6})
    assert "3 active: 5, 21, 47" in cli("prach", "b.mat", *cell).out
    assert "--root-index" in refused("prach", "b.mat") and "--standard" in refused(
        "prach", "b.mat", "--format", 1
    )
    assert "recorded from its start" in refused("prach", "a.sigmf-meta", *cell, "--start", "1.5ms")
    assert "does not hold" in refused("prach", "b.mat", *cell, "--frequency", "2.5GHz")
    Path("a.sigmf-data").write_bytes(bytes(4001))
    assert "cut short" in refused("prach", "a.sigmf-meta", *cell)
    Path("a.sigmf-data").unlink()
    assert "a.sigmf-data is not beside it" in refused("prach", "a.sigmf-meta", *cell)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cyclic_shift": 8}, "zero_correlation_zone"),
        ({"zero_correlation_zone": 3}, "pass only one"),
        ({"root_index": 838}, "0 to 837"),
        ({"format": 4, "standard": "lte"}, "long formats"),
        ({"iq": np.ones(2000)}, "is real"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        detect_preambles(
            **{"iq": np.ones(2000, complex), "fs": 1.92e6, "root_index": 0, "cyclic_shift": 13} | change
        )
