"""Datasets of an HDF5 file, looked up by the paths that a format gives them."""

from typing import Any

import h5py
import numpy as np

from sparsense.operators.checks import Array, as_array

from .files import check_size
from .hdf5 import check_readable, follow, units_of
from .optics import Field


def first_dataset(root: Any, *keys: str) -> Any:
    """The first of `keys` that is a dataset, or None."""
    for key in keys:
        if isinstance(node := follow(root, key), h5py.Dataset) and node.shape is not None:
            check_readable(node)
            return node
    return None


def first_field(root: Any, *keys: str) -> Field | None:
    """The values of `first_dataset`, as they are stored."""
    if (node := first_dataset(root, *keys)) is None:
        return None
    check_size(node.name, node.nbytes, 16 * node.size)
    values = np.asarray(node[()])
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return Field(node.name, values, units_of(node))


def first_array(root: Any, *keys: str) -> Array | None:
    """Finite numbers that have no unit, without the axes of length 1."""
    field = first_field(root, *keys)
    return None if field is None else np.squeeze(as_array(field.values, field.name))
