"""MFMC, the HDF5 format for multi-frame full matrix captures (version 2)."""

from typing import Any

import h5py
import numpy as np

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import note

from .files import check_size
from .hdf5 import check_readable, nodes, text_of


def sequences(root: Any) -> dict[str, Any]:
    """The file's sequences by their paths. There are none unless it is MFMC."""
    return {
        name: node
        for name, node in nodes(root).items()
        if isinstance(node, h5py.Group) and text_of(node.attrs.get("TYPE", "")) == "SEQUENCE"
    }


def _field(group: Any, name: str) -> Any:
    if name not in group and name not in group.attrs:
        raise InputError(f"{group.name} lacks {name}, which MFMC demands; export it again")
    return np.asarray(group[name][()] if name in group else group.attrs[name])


def _elements(sequence: Any, name: str, probe: Any) -> Array:
    """The element, from 0, that each A-scan's law uses."""
    laws = [sequence.file[reference] for reference in _field(sequence, name).ravel()]
    known = {}
    for law in set(laws):
        element = _field(law, "ELEMENT").ravel()
        if len(element) != 1 or sequence.file[_field(law, "PROBE").ravel()[0]] != probe:
            raise InputError(
                f"the law {law.name} uses several elements or a second probe; export single elements of one"
            )
        known[law] = int(element[0]) - 1
    return np.array([known[law] for law in laws])


def read_mfmc(root: Any, variable: str | None, work: int) -> tuple[Array, dict[str, Any]]:
    """One frame (pair, time) and what is known of it. `variable` is ``sequence:frame``, counted from 1."""
    found = sequences(root)
    wanted, _, frame = (variable or "").partition(":")
    names = [name for name in found if wanted.strip("/") in ("", name, name.split("/")[-1])]
    if len(names) != 1:
        raise InputError(f"holds the sequences {', '.join(found)}; choose one with --variable")
    sequence = found[names[0]]
    if "MFMC_DATA" not in sequence or (data := sequence["MFMC_DATA"]).ndim != 3:
        raise InputError(f"{names[0]} lacks MFMC_DATA (frame, A-scan, time); export it again")
    if (
        not (frame or len(data) == 1)
        or not (frame or "1").isdecimal()
        or not 0 < int(frame or 1) <= len(data)
    ):
        raise InputError(f"{names[0]} holds {len(data)} frames; choose one, as --variable {names[0]}:1")
    if "MFMC_DATA_IM" in sequence:
        note("skipped the imaginary part of the A-scans, which follows from the real one")
    count = data.shape[1] * data.shape[2]
    check_size(f"{data.name} {data.shape}", count * data.dtype.itemsize, count * work)
    check_readable(data)
    probe = root[_field(sequence, "PROBE_LIST").ravel()[0]]
    places = _field(probe, "ELEMENT_POSITION").reshape(-1, 3)
    spread = np.ptp(places, axis=0)
    if np.sort(spread)[1] > 0.01 * spread.max():
        raise InputError(f"the elements of {probe.name} do not lie along one axis; export a linear array's")
    about = {
        "tx": _elements(sequence, "TRANSMIT_LAW", probe),
        "rx": _elements(sequence, "RECEIVE_LAW", probe),
        "position": places[:, np.argmax(spread)],
        "dt": float(_field(sequence, "TIME_STEP").item()),
        "start": float(_field(sequence, "START_TIME").item()),
        "axis": 1,
    }
    # Velocities are listed as (shear, longitudinal).
    for key, name in (("velocity", "SPECIMEN_VELOCITY"), ("couplant_velocity", "WEDGE_VELOCITY")):
        if name in sequence.attrs and (speed := float(_field(sequence, name).ravel()[-1])) > 0:
            about[key] = speed
    return np.asarray(data[int(frame or 1) - 1]), about
