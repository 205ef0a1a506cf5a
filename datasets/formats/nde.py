"""Evident's open .nde format, version 4: HDF5, with the set-up in JSON and in SI units."""

import json
from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import concern

from .files import check_size
from .hdf5 import check_readable, text_of

SETUP, OLDER_SETUP = "Public/Setup", "Domain/Setup"
AXES = ["UCoordinate", "VCoordinate", "Ultrasound"]


def is_nde(root: Any) -> bool:
    return SETUP in root or OLDER_SETUP in root


def _of_class(group: Any, name: str) -> Any:
    return next((one for one in group.get("datasets", []) if one.get("dataClass") == name), None)


def _group(setup: Any, variable: str | None) -> Any:
    groups = [group for group in setup["groups"] if _of_class(group, "AScanAmplitude")]
    chosen = [group for group in groups if variable in (None, group.get("name"), str(group["id"]))]
    if len(chosen) != 1:
        listed = ", ".join(f"{group['id']} ({group.get('name', 'unnamed')})" for group in groups)
        raise InputError(
            f"has A-scans in the groups {listed}; choose one with --variable"
            if groups
            else "holds no A-scans; save it with them"
        )
    return chosen[0]


def _acquisition(group: Any) -> dict[str, Any]:
    """The velocity, and the separation of TOFD probes, if the A-scans are such as can be inspected."""
    kinds = ("ultrasonicConventional", "ultrasonicPhasedArray")
    made = next((step[kind] for step in group["processes"] for kind in kinds if kind in step), None)
    if made is None:
        raise InputError("holds no conventional or phased-array A-scans; export a matrix capture as MFMC")
    if made.get("rectification", "None") != "None" or made.get("ascanCompressionFactor", 1) != 1:
        raise InputError("its A-scans are rectified or compressed; record them as RF, without compression")
    if "tofd" in made:
        return {"velocity": made["velocity"], "separation": made["tofd"]["pcs"]}
    if angle := max((abs(beam.get("refractedAngle", 0)) for beam in made.get("beams", [])), default=0):
        raise InputError(f"its beam is angled by {angle:g} degrees; pass a straight beam's scan, or TOFD")
    return {"velocity": made["velocity"]}


def _read(root: Any, setup: Any, variable: str | None, work: int) -> tuple[Array, dict[str, Any]]:
    group = _group(setup, variable)
    about, scans = _acquisition(group), _of_class(group, "AScanAmplitude")
    if (axes := [axis["axis"] for axis in scans["dimensions"]]) != AXES:
        raise InputError(f"its A-scans have the axes {', '.join(axes)}; pass a scan over {', '.join(AXES)}")
    node, (*across, time), scale = root[scans["path"]], scans["dimensions"], scans["dataValue"]
    if node.shape != tuple(axis["quantity"] for axis in scans["dimensions"]):
        raise InputError(f"{node.name} has shape {node.shape}, unlike its set-up; save it again")
    check_size(f"{node.name} {node.shape}", node.nbytes, node.size * work)
    check_readable(node)
    gain = (scale["unitMax"] - scale["unitMin"]) / (scale["max"] - scale["min"])
    values = (node[()].astype(np.float32) - scale["min"]) * gain + scale["unitMin"]
    if status := _of_class(group, "AScanStatus"):
        empty = root[status["path"]][()].reshape(node.shape[:2]) & status["dataValue"]["hasData"] == 0
        if empty.any():
            values[empty] = 0
            concern(f"{empty.sum()} of {empty.size} places were not scanned; scan them")
    places = [axis.get("offset", 0) + axis["resolution"] * np.arange(axis["quantity"]) for axis in across]
    about |= {"dt": time["resolution"], "start": time.get("offset", 0.0), "axis": -1}
    if min(node.shape[:2]) > 1:
        return values, about | {"position": places[0], "y": places[1], "layout": "raster"}
    return values.reshape(-1, node.shape[2]), about | {"position": max(places, key=len)}


def read_nde(root: Any, variable: str | None, work: int) -> tuple[Array, dict[str, Any]]:
    """The A-scans of a group, in percent of the screen, and what is known of them."""
    if SETUP not in root:
        raise InputError("is an .nde file from before version 4; upgrade it with Evident's converter")
    try:
        return _read(root, json.loads(text_of(root[SETUP][()])), variable, work)
    except (KeyError, TypeError, AttributeError, ZeroDivisionError, json.JSONDecodeError) as error:
        raise InputError(f"its set-up is not that of .nde version 4 ({error!r}); save it again") from None
