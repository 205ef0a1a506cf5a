"""Logs of Wi-Fi cards, written here as the tools' own documentation lays them out."""

import struct
import sys

import numpy as np
import pytest

from sparsense.apps.mimo import estimate_channel
from sparsense.datasets import InputError, read_pilots
from sparsense.operators import InputWarning

pytest.importorskip("csiread")
INTEL_20 = np.r_[-28:-1:2, -1, 1:28:2, 28]


def channel(tones, antennas, streams=1, size=100):
    """(stream, antenna, tone) of a path at 150 ns, in whole numbers."""
    across = np.exp(1j * (np.arange(antennas) + 2 * np.arange(streams)[:, None]))
    return np.round(size * across[..., None] * np.exp(-2j * np.pi * 312.5e3 * 150e-9 * np.asarray(tones)))


def packed(fields):
    """Pairs of a number and its width in bits, lowest bit first."""
    total = bits = 0
    for value, width in fields:
        total |= (int(value) & (1 << width) - 1) << bits
        bits += width
    return total.to_bytes((bits + 7) // 8, "little")


def intel(csi, rate=0x100):
    streams, antennas, _ = csi.shape
    body = packed(
        field
        for tone in csi.T
        for field in [(0, 3), *((part, 8) for value in tone.ravel() for part in (value.real, value.imag))]
    )
    head = struct.pack(
        "<BIHH5BbBBHH", 0xBB, 1, 1, 0, antennas, streams, 30, 30, 30, -90, 30, 0b100100, len(body), rate
    )
    return struct.pack(">H", len(head + body)) + head + body


def atheros(csi, order):
    streams, antennas, tones = csi.shape
    body = packed((part, 10) for value in csi.T.ravel() for part in (value.imag, value.real))
    head = struct.pack(
        order + "QHH11BH", 1, len(body), 2437, 0, 0, 0, tones > 56, tones, antennas, streams, 1, 1, 1, 1, 4
    )
    return struct.pack(order + "H", len(head + body) + 4) + head + body + b"data"


def nexmon(frames):
    raw = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    for number, csi in enumerate(frames):
        for stream, core in np.ndindex(csi.shape[:2]):
            head = b"\x11\x11\xc0\x80sender" + struct.pack("<4H", number, stream << 3 | core, 0xE02A, 0x65)
            body = np.fft.ifftshift(csi[stream, core]).view(float).astype("<i2").tobytes()
            record = (b"\xff" * 6 + b"NEXMON").ljust(42, b"\0") + head + body
            raw += struct.pack("<4I", 0, 0, len(record), len(record)) + record
    return raw


def esp32(csi, separator):
    numbers = np.c_[csi.imag, csi.real].ravel().astype(int)
    return (
        f"CSI_DATA,STA,AA:BB:CC:DD:EE:FF,-60,11,1,7,0,128,[{separator.join(map(str, numbers))} ]\r\n".encode()
    )


def read(tmp_path, raw):
    (tmp_path / "log.dat").write_bytes(raw)
    return read_pilots(tmp_path / "log.dat").pilots


@pytest.mark.parametrize(("tones", "rate"), [(INTEL_20, 0x100), (np.r_[-58:59:4], 0x900)])
def test_intel_logs_come_with_their_tones(tmp_path, tones, rate):
    csi = channel(tones, 3, 2)
    pilots = read(tmp_path, struct.pack(">HB", 3, 0xC1) + b"ab" + intel(csi, rate) * 2)
    np.testing.assert_array_equal(pilots, [csi] * 2)
    np.testing.assert_allclose(estimate_channel(pilots).delay[..., 0], 150e-9, atol=1e-9)


@pytest.mark.parametrize(("mark", "order"), [(b"", "<"), (b"", ">"), (b"\xff", ">"), (b"\0", "<")])
def test_atheros_logs_in_either_byte_order(tmp_path, mark, order):
    csi = channel(tones := np.r_[-28:0, 1:29], 3, 2, 400)
    pilots = read(tmp_path, mark + atheros(csi, order) * 3)
    np.testing.assert_array_equal(pilots, [csi] * 3)
    assert pilots.subcarrier.values.tolist() == tones.tolist()


def test_nexmon_cores_are_antennas(tmp_path):
    frames = [channel(np.r_[-128:128], 2, 2, size) for size in (500, 900)]
    np.testing.assert_array_equal(read(tmp_path, nexmon(frames)), frames)


@pytest.mark.parametrize(("arrange", "separator"), [(np.fft.ifftshift, " "), (np.array, ",")])
def test_esp32_lines_among_other_output(tmp_path, arrange, separator):
    tones = np.r_[-32:32]
    csi = channel(tones, 1)[0, 0] * (abs(tones) < 27) * (tones != 0)
    pilots = read(
        tmp_path, b"boot\ntype,role,mac,rssi,CSI_DATA\n\x1b[0m" + esp32(arrange(csi), separator) * 2
    )
    assert pilots.shape == (2, 1, 1, 64)
    np.testing.assert_array_equal(pilots[1, 0, 0, 34:], csi[34:])
    np.testing.assert_allclose(estimate_channel(pilots).delay[..., 0], 150e-9, atol=1e-9)


def test_damaged_and_odd_packets_are_counted(tmp_path):
    usual, other = intel(channel(INTEL_20, 3)), intel(channel(INTEL_20, 2))
    with pytest.warns(InputWarning, match="3 of 5 packets"):
        assert (
            len(read(tmp_path, usual + other + usual[:11] + b"\x09" + usual[12:] + usual + usual[:50])) == 2
        )


def test_the_extra_is_named_when_it_is_missing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "csiread", None)
    with pytest.raises(InputError, match=r"sparsense\[wifi\]"):
        read(tmp_path, intel(channel(INTEL_20, 3)))
    with pytest.raises(InputError, match=r"is not a \.npy"):
        read(tmp_path, bytes(range(256)) * 9)
