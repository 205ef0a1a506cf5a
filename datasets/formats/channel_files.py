"""A recording that is saved as one file for each channel: their order, and whether they belong together."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from sparsense.operators.checks import InputError
from sparsense.operators.notices import assume, concern, note

from .cells import listed

# So many files are named in a message.
SHOWN = 16


def _natural(name: str) -> str:
    """With its numbers at one width, so that they sort by size."""
    return re.sub("[0-9]+", lambda number: number[0].zfill(len(str(2**64))), name)


def _dictionary_key(name: str) -> str:
    """How a shell sorts in most locales: without regard to case and punctuation."""
    return "".join(filter(str.isalnum, name.casefold()))


def in_channel_order(files: Sequence[Path]) -> list[Path]:
    """The files as given; but if that is how a shell sorts them, as ch1, ch10, ch2, by their numbers."""
    names = list(map(str, files))
    if names == sorted(names):
        return sorted(files, key=lambda file: _natural(str(file)))
    if names == sorted(names, key=_dictionary_key):
        return sorted(files, key=lambda file: _dictionary_key(_natural(str(file))))
    return list(files)


def short_names(files: Sequence[Path]) -> list[str]:
    """The files' names, with their folders only where those tell them apart."""
    names = [file.name for file in files]
    return names if len(set(names)) == len(names) else list(map(str, files))


def group_name(files: Sequence[Path]) -> str:
    return str(files[0]) if len(files) == 1 else f"{files[0]} to {short_names(files)[-1]}"


def ordered(files: Sequence[Path]) -> list[Path]:
    """`in_channel_order`, with word of the order that is used."""
    chosen = in_channel_order(files)
    names = list(map(str, chosen))
    shown = listed(short_names(chosen), SHOWN)
    numbered = len({re.sub("[0-9]+", "", name) for name in names}) == 1
    if chosen != list(files):
        note(f"the channels are the files in the order of their numbers, not of the alphabet: {shown}")
    elif numbered and names != sorted(names, key=_natural):
        note(f"the channels are the files as they were given, not in the order of their numbers: {shown}")
    else:
        assume(f"the channels are, in order, {shown}")
    return chosen


def common_length(files: Sequence[Path], rates: Sequence[float | None], lengths: Sequence[int]) -> int:
    """The number of samples that all the files hold, once it is clear that they can be one recording."""
    names = short_names(files)
    places = list(map(os.path.realpath, files))
    for name, place, rate in zip(names, places, rates, strict=True):
        if places.count(place) > 1:
            raise InputError(f"{name} is named twice; pass each channel's file once")
        if rate != rates[0]:
            raise InputError(
                f"{names[0]} is sampled at {rates[0] or 0:.10g} Hz and {name} at {rate or 0:.10g} Hz, so "
                "they are not channels of one recording; pass files from one clock"
            )
    shortest, longest = min(lengths), max(lengths)
    if shortest < longest:
        concern(
            f"{names[lengths.index(shortest)]} has {shortest} samples and {names[lengths.index(longest)]} "
            f"has {longest}, so the first {shortest} of each file were used; directions hold only if all "
            "files start at the same sample, so check that, and cut them to one length"
        )
    return shortest
