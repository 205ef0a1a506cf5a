"""Files laid out byte by byte after SEG-Y revisions 1 and 2."""

import struct

import numpy as np
import pytest

from sparsense.datasets import InputError, read_section, write_segy

VALUES = np.random.default_rng(0).integers(-999, 999, (12, 30)).astype(float)
LINE, PLACE = np.divmod(np.arange(12), 4)


def segy(path, values=VALUES, binary=(), fields=(), order=">", kind="f4", extensions=0, tail=b"", text=""):
    """`binary` and `fields` hold (first byte, struct code, value); a field's may be one for each trace."""
    head = bytearray(text.ljust(3200).encode("cp037") + bytes(400))
    usual = [(3217, "H", 4000), (3221, "H", values.shape[1] % 65536), (3225, "h", {"f4": 5, "i2": 3}[kind])]
    for byte, code, value in [*usual, *binary]:
        struct.pack_into(order + code, head, byte - 1, value)
    for index, trace in enumerate(values):
        header = bytearray(240 * (1 + extensions))
        for byte, code, value in fields:
            struct.pack_into(order + code, header, byte - 1, np.broadcast_to(value, len(values))[index])
        head += header + trace.astype(order + kind).tobytes()
    path.write_bytes(head + tail)
    return path


REVISION_2 = {
    "an extension, 2.0": {"binary": [(3507, "i", 2)], "extensions": 2},
    "an extension, 2.1": {"binary": [(3507, "H", 1), (3509, "H", 1)], "extensions": 1},
    "a trailer": {"binary": [(3529, "i", 2)], "tail": b"x" * 6400},
    "trailers not counted": {"binary": [(3529, "i", -1), (3513, "Q", 12)], "tail": b"x" * 3200},
    "many samples": {"binary": [(3269, "i", 66000)], "values": np.tile(VALUES[:2], 2200)},
}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("options", REVISION_2.values(), ids=REVISION_2)
def test_revision_2_is_read_and_written_back(tmp_path, options, order):
    binary = [(3501, "B", 2), (3273, "d", 1e6 / 48000), *options["binary"]]
    path = segy(tmp_path / "a.sgy", **options | {"binary": binary}, order=order)
    section = read_section(path)
    np.testing.assert_array_equal(section, options.get("values", VALUES))
    assert section.attrs["dt"] == pytest.approx(1 / 48000)
    write_segy(section, tmp_path / "b.sgy", like=path)
    assert (tmp_path / "b.sgy").read_bytes() == path.read_bytes()


def test_earlier_revisions_may_hold_anything_in_the_new_fields(tmp_path):
    section = read_section(
        segy(tmp_path / "a.sgy", binary=[(3501, "B", 1), (3273, "d", 7.0), (3269, "i", 5)])
    )
    assert section.shape == (12, 30) and section.attrs["dt"] == 0.004


def test_weighted_integers_and_a_corrected_interval_survive_writing(tmp_path):
    path = segy(tmp_path / "a.sgy", fields=[(169, "h", PLACE)], kind="i2", binary=[(3217, "H", 50000)])
    assert read_section(path).attrs["dt"] == 0.05
    write_segy(read_section(path, 0.002), tmp_path / "b.sgy", like=path)
    back = read_section(tmp_path / "b.sgy")
    np.testing.assert_array_equal(back, VALUES / 2.0 ** PLACE[:, None])
    assert back.attrs["dt"] == 0.002


@pytest.mark.parametrize(
    ("bytes_", "told"), [((189, 193), False), ((9, 21), False), ((221, 225), False), ((233, 237), True)]
)
def test_line_numbers_and_positions(tmp_path, bytes_, told):
    fields = [
        (bytes_[0], "i", 7 + LINE),
        (bytes_[1], "i", 50 + PLACE),
        (71, "h", -10),
        (73, "i", 125 * PLACE),
        (77, "i", 90),
    ]
    options = dict(zip(("inline_byte", "crossline_byte"), bytes_, strict=True)) if told else {}
    section = read_section(segy(tmp_path / "a.sgy", fields=fields), **options)
    np.testing.assert_array_equal(
        [section.line, section.crossline, section.x], [7 + LINE, 50 + PLACE, 12.5 * PLACE]
    )
    with pytest.raises(InputError, match="1 to 237"):
        read_section(tmp_path / "a.sgy", inline_byte=240)


def test_a_depth_export_in_feet(tmp_path):
    path = segy(
        tmp_path / "a.sgy", binary=[(3255, "h", 2)], fields=[(109, "h", 1000)], text="C 9 Depth min: -1116"
    )
    np.testing.assert_allclose(read_section(path).time[:2], [304.8, 304.8 + 4 * 0.3048])
    assert read_section(segy(path, text="C 5 WATER DEPTH 90 M")).time.units == "s"
