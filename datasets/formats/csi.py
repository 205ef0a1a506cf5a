"""Logs of Wi-Fi channel state information: Intel 5300, Atheros, Nexmon and ESP32.

The records are found and checked here. csiread unpacks those of the binary logs, and trusts their lengths.
"""

import re
import struct
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import note

from .files import check_size
from .text import as_utf8, read_bytes

SPACING = 312.5e3
# Bytes of work for each byte of a log.
WORK = 80
# A file is not in a format if so many of its first records are none of it.
PROBE = 100
INTEL_CSI, INTEL_WIDE = 0xBB, 0x800
PCAP = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
# Ethernet, IP and UDP; and Nexmon's own header after them.
UDP_HEADERS, NEXMON_HEADER = 42, 18
NEXMON_CHIPS = {
    1: "4339",
    0x65: "43455c0",
    0xA6DC: "43455c0",
    3: "4358",
    0xDEAD: "4358",
    0x6A: "4366c0",
    0xE834: "4366c0",
}
ESP32_LINE = re.compile(rb"\[([-\d ,;\t]+)\]")


class Packet(NamedTuple):
    csi: Array  # (stream, antenna, subcarrier)
    tones: tuple[int, ...]


def _csiread() -> Any:
    try:
        import csiread
    except ImportError:
        raise InputError(
            "is a Wi-Fi card's log, which needs csiread; pip install 'sparsense[wifi]'"
        ) from None
    return csiread


def _records(raw: bytes, start: int, header: str, field: int = 0) -> Iterator[bytes]:
    """Records that follow a `header`, whose `field` is their length."""
    size = struct.calcsize(header)
    while start + size <= len(raw):
        end = start + size + struct.unpack_from(header, raw, start)[field]
        if end > len(raw):
            break
        yield raw[start + size : end]
        start = end
    if start < len(raw):
        yield b""  # the log was cut short


def _intel(raw: bytes) -> Iterator[Packet | None]:
    parsers: dict[bytes, Any] = {}
    for record in _records(raw, 0, ">H"):
        if record and record[0] != INTEL_CSI:
            continue
        antennas, streams = record[9:11].ljust(2, b"\0")
        length = (30 * (antennas * streams * 16 + 3) + 7) // 8
        if not (0 < antennas < 4 and 0 < streams < 4 and len(record) >= 21 + length) or record[
            17:19
        ] != struct.pack("<H", length):
            yield None
            continue
        if record[9:11] not in parsers:
            parsers[record[9:11]] = _csiread().Intel(None, 3, streams, if_report=False)
        parser, wide = parsers[record[9:11]], struct.unpack_from("<H", record, 19)[0] & INTEL_WIDE
        chains = [record[16] >> shift & 3 for shift in (0, 2, 4)][:antennas]
        if max(chains) > 2 or len(set(chains)) < antennas:
            yield None
            continue
        parser.pmsg(record)
        tones = _csiread().scidx(40, 4) if wide else _csiread().scidx(20, 2)
        yield Packet(parser.csi[0][:, sorted(chains)].T.copy(), tuple(tones))


def _atheros(raw: bytes, start: int, order: str) -> Iterator[Packet | None]:
    for record in _records(raw, start, order + "H"):
        length, tones, antennas, streams, payload = struct.unpack_from(
            order + "8xH6x3B4xH", record.ljust(25, b"\0")
        )
        if len(record) == 25 + payload and length == 0:
            continue  # a frame without CSI
        known = tones in (56, 114) and 0 < antennas < 4 and 0 < streams < 4
        if not known or len(record) != 25 + length + payload or 8 * length < 20 * tones * antennas * streams:
            yield None
            continue
        parser = _csiread().Atheros(None, antennas, streams, tones=tones, if_report=False)
        parser.pmsg(record, "little" if order == "<" else "big")
        yield Packet(parser.csi[0].T.copy(), tuple(_csiread().scidx(20 if tones == 56 else 40, 1)))


def _nexmon_frames(raw: bytes) -> Iterator[dict[int, Array] | None]:
    """The CSI of each Wi-Fi frame, by the number that codes core and stream."""
    frame: dict[int, Array] = {}
    last = b""
    for record in _records(raw, 24, PCAP[raw[:4]] + "4I", 2):
        header = record[UDP_HEADERS : UDP_HEADERS + NEXMON_HEADER]
        if record and not header.startswith(b"\x11\x11"):
            continue  # other traffic
        count = (len(record) - UDP_HEADERS - NEXMON_HEADER) // 4 // 64 * 64
        if count not in (64, 128, 256):
            yield None
            continue
        code = int.from_bytes(header[16:], "little")
        if code not in NEXMON_CHIPS:
            raise InputError(f"comes from the chip {code:#x}, which is not known; export its CSI as an array")
        parser = _csiread().NexmonPull46(None, NEXMON_CHIPS[code], round(count / 3.2), if_report=False)
        parser.pmsg(record[UDP_HEADERS:])
        chain = (header[12] or header[13]) & 0x3F  # firmwares differ in the byte order
        if frame and (header[4:12] != last or chain in frame or count != len(next(iter(frame.values())))):
            yield frame
            frame = {}
        frame[chain], last = parser.csi[0].copy(), header[4:12]
    if frame:
        yield frame


def _nexmon(raw: bytes) -> Iterator[Packet | None]:
    for frame in _nexmon_frames(raw) if raw[:4] in PCAP else ():
        streams, cores = (sorted({chain >> shift & 7 for chain in frame or ()}) for shift in (3, 0))
        if not frame or len(frame) < len(streams) * len(cores):
            yield None
            continue
        csi = np.array([[frame[stream << 3 | core] for core in cores] for stream in streams])
        yield Packet(np.fft.fftshift(csi, axes=2), tuple(np.arange(csi.shape[2]) - csi.shape[2] // 2))


def _esp32(raw: bytes) -> Iterator[Packet | None]:
    """The legacy training field, which every packet has first. Its order depends on the secondary channel."""
    for line in as_utf8(raw).splitlines() if b"CSI_DATA" in raw[: 1 << 16].replace(b"\0", b"") else ():
        if b"CSI_DATA" not in line or b"rssi" in line.lower():
            continue
        numbers = re.findall(rb"-?\d+", found[1]) if (found := ESP32_LINE.search(line)) else []
        if len(numbers) < 128:
            yield None
            continue
        imaginary, real = np.array(numbers[:128], float).reshape(64, 2).T
        csi = real + 1j * imaginary
        csi[:2] = np.nan  # the hardware spoils the first four bytes
        # Guard tones are the quietest: in the middle in FFT order, and otherwise at the ends.
        middle, ends = (np.abs(csi[tones]).mean() for tones in (np.r_[27:38], np.r_[2:6, 59:64]))
        yield Packet((np.fft.fftshift(csi) if middle < ends else csi)[None, None], tuple(range(-32, 32)))


READERS: list[Callable[[bytes], Iterator[Packet | None]]] = [
    _nexmon,
    _esp32,
    _intel,
    lambda raw: _atheros(raw, 0, "<"),
    lambda raw: _atheros(raw, 0, ">"),
    lambda raw: _atheros(raw, 1, ">" if raw[0] else "<"),  # later versions begin with their byte order
]


def read_csi_log(file: Path) -> xr.DataArray | None:
    """The CSI (packet, stream, antenna, subcarrier) of the commonest kind of packet; None if it is no log."""
    check_size("the log", file.stat().st_size, WORK * file.stat().st_size)
    raw = read_bytes(file)
    for reader in READERS:
        stream = reader(raw)
        found = list(islice(stream, PROBE))
        found += stream if any(found) else ()
        kinds: Counter[Hashable] = Counter((p.csi.shape, p.tones) for p in found if p is not None)
        if kinds:
            kind, count = kinds.most_common(1)[0]
            packets = [p for p in found if p is not None and (p.csi.shape, p.tones) == kind]
            if count < len(found):
                note(
                    f"{len(found) - count} of {len(found)} packets are damaged or of another shape, and "
                    "were left out"
                )
            return xr.DataArray(
                np.array([p.csi for p in packets], np.complex64),
                {"subcarrier": list(packets[0].tones)},
                ("packet", "stream", "antenna", "subcarrier"),
                attrs={"subcarrier_spacing": SPACING},
            )
    return None
