"""SigMF recordings: a JSON file of metadata beside the raw samples, or a tar archive of the two."""

import json
import re
import tarfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.checks import Array, InputError, as_count

from .sources import consulted

META, DATA, ARCHIVE = SIGMF = ".sigmf-meta", ".sigmf-data", ".sigmf"


class Recording(NamedTuple):
    raw: Array  # (sample, channel, part), mapped from the file; the parts are I and Q, or one real value
    fields: dict[str, Any]  # the global ones
    captures: list[dict[str, Any]]

    def capture_starts(self) -> list[int]:
        """Counted from the file's first sample. Writers differ on whether they count `core:offset` in."""
        starts = [int(capture.get("core:sample_start", 0)) for capture in self.captures]
        if starts != sorted(starts):
            raise InputError("its captures are not in the order of their core:sample_start; sort them")
        offset = int(self.fields.get("core:offset", 0))
        return [start - offset for start in starts] if starts[0] >= offset else starts

    def samples(self, part: slice) -> Array:
        """(sample, channel), with integers scaled to a full scale of 1."""
        values = self.raw[part].astype(np.result_type(self.raw.dtype.newbyteorder("="), np.float32))
        if self.raw.dtype.kind in "iu":
            values = values / np.float32(2 ** (8 * self.raw.itemsize - 1)) - (self.raw.dtype.kind == "u")
        return values[..., 0] + 1j * values[..., 1] if values.shape[2] == 2 else values[..., 0]


def _data_file(file: Path, about: dict[str, Any]) -> Path:
    return file.with_name(Path(about["global"].get("core:dataset") or file.stem + DATA).name)


def sigmf_files(file: Path) -> list[Path]:
    """The archive, or the metadata and the samples, whether they are there or not."""
    if file.suffix.lower() == ARCHIVE:
        return [file]
    meta = file if file.suffix.lower() == META else file.with_suffix(META)
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):  # `open_sigmf` tells of these
        return [meta, _data_file(file, json.loads(meta.read_bytes()))]
    return [meta, file.with_suffix(DATA)]


def _parts(file: Path) -> tuple[dict[str, Any], Path, int, int]:
    """The metadata; and the file that holds the samples, with the offset and the number of their bytes."""
    if file.suffix.lower() == ARCHIVE:
        with tarfile.open(file, "r:") as archive:
            metas = [name for name in archive.getnames() if name.endswith(META)]
            if len(metas) != 1 or (text := archive.extractfile(metas[0])) is None:
                raise InputError(f"the archive holds {len(metas)} recordings; unpack it, and pass one")
            member = archive.getmember(metas[0].removesuffix(META) + DATA)
            return json.loads(text.read()), file, member.offset_data, member.size
    meta = file if file.suffix.lower() == META else file.with_suffix(META)
    if not meta.is_file():
        raise InputError(f"{meta.name} is not beside it; the samples cannot be read without")
    consulted(meta)
    about = json.loads(meta.read_bytes())
    consulted(data := _data_file(file, about))
    if not data.is_file():
        raise InputError(f"{data.name} is not beside it; it holds the samples")
    return about, data, 0, data.stat().st_size


def open_sigmf(file: Path) -> Recording:
    about, data, offset, size = _parts(file)
    fields, captures = about["global"], about.get("captures") or [{}]
    stated = fields.get("core:datatype")
    if not (found := re.fullmatch(r"([rc])(?:([iu])(8)(?:_[lb]e)?|([fiu])(16|32|64)_([lb])e)", str(stated))):
        raise InputError(f"core:datatype is {stated!r}; SigMF's are such as cf32_le, ci16_le and cu8")
    order = ">" if found[6] == "b" else "<"
    dtype = np.dtype(f"{order}{found[2] or found[4]}{int(found[3] or found[5]) // 8}")
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError("there are headers between its captures; save one capture by itself")
    header = int(captures[0].get("core:header_bytes", 0))
    shape = as_count(int(fields.get("core:num_channels", 1)), "core:num_channels"), 1 + (found[1] == "c")
    count, rest = divmod(
        size - header - fields.get("core:trailing_bytes", 0), dtype.itemsize * np.prod(shape)
    )
    if rest or count <= 0:
        raise InputError(
            f"its {size} bytes are no whole number of {stated} samples on {shape[0]} channel(s), so it is "
            "cut short or mislabelled; copy it again"
        )
    return Recording(np.memmap(data, dtype, "r", offset + header, (count, *shape)), fields, captures)
