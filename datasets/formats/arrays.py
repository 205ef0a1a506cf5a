"""The one reader of array files: .npy, .npz, MATLAB, netCDF and plain HDF5.

The format is told from the content, not the name. Nothing is ever unpickled.
"""

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError

from .files import PathLike, check_size, reading, writing
from .tables import plain_name

HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Entry:
    """One variable of a file, not yet read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Any]
    loaded: bool = False

    @property
    def rank(self) -> int:
        """Dimensions longer than 1. MATLAB stores even a number as a matrix."""
        return sum(size > 1 for size in self.shape)


class Variables(dict[str, Entry]):
    """The variables of a file by name. Fields of structs and groups are named ``outer.inner``."""

    def find(self, *names: str) -> str | None:
        """The variable called by the first of `names` that occurs, in any letter case or group."""
        for name in names:
            if name in self:
                return name
            found = [
                key for key in self if plain_name(name) in (plain_name(key), plain_name(key.split(".")[-1]))
            ]
            if len(found) > 1:
                raise InputError(f"{name!r} could be any of {', '.join(found)}; give the full name")
            if found:
                return found[0]
        return None

    def listing(self, names: Sequence[str] | None = None) -> str:
        """Names and shapes, for a message."""
        shown = [f"{name} {self[name].shape}" for name in (self if names is None else names)]
        return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "") or "nothing"

    def choose(self, wanted: str | None, usual: Sequence[str], ranks: Sequence[int], option: str) -> str:
        """The `wanted` variable; or one with a `usual` name; or the only one of the highest of `ranks`."""
        if wanted is not None:
            if (name := self.find(wanted)) is None:
                raise InputError(f"has no variable {wanted!r}; choose {option} from {self.listing()}")
            return name
        fitting = Variables({k: e for k, e in self.items() if e.rank in ranks and e.dtype.kind in "biufc"})
        if (name := fitting.find(*usual)) is not None:
            return name
        names = [k for k, entry in fitting.items() if entry.rank > 1] or list(fitting)
        if not names:
            raise InputError(
                f"holds no numeric array of {min(ranks)} to {max(ranks)} dimensions, only {self.listing()}"
            )
        if len(names) > 1:
            raise InputError(f"holds several candidates, {self.listing(names)}; choose one with {option}")
        return names[0]

    def read(self, name: str) -> Any:
        """The values: a DataArray from netCDF, otherwise an array or a sparse matrix."""
        entry = self[name]
        if not entry.loaded:
            check_size(f"{name} {entry.shape}", math.prod(entry.shape) * entry.dtype.itemsize)
        return entry.load()

    def number(self, *names: str) -> float | None:
        """The first of `names` that the file holds as a single real number."""
        name = Variables(
            {k: e for k, e in self.items() if math.prod(e.shape) == 1 and e.dtype.kind in "iuf"}
        ).find(*names)
        return None if name is None else float(np.asarray(self.read(name)).item())


def _held(value: Any) -> Entry:
    array = np.asarray(value)
    return Entry(array.shape, array.dtype, lambda: array)


def _npy_entry(opener: Callable[[], IO[bytes]], size: int, name: str) -> Entry:
    with opener() as stream:
        first = np.lib.format.read_magic(stream) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(stream)

    def load() -> Array:
        if dtype.hasobject:
            raise InputError(f"{name} holds pickled objects, which are never loaded; save plain numbers")
        if math.prod(shape) * dtype.itemsize > size:
            raise InputError(f"{name} is truncated: {size} bytes cannot hold shape {shape}; copy it again")
        with opener() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Entry(shape, dtype, load)


def _matlab_entries(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    if hasattr(value, "tocsc"):
        yield name, Entry(value.shape, value.dtype, lambda: value, loaded=True)
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _matlab_entries(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield name, _held(value)


def _matlab(file: Path) -> Variables:
    from scipy.io import loadmat, whosmat

    for name, shape, kind in whosmat(file, appendmat=False):
        check_size(f"{name} {shape}", 0 if kind == "sparse" else 8 * math.prod(shape))
    content = loadmat(file, appendmat=False)
    return Variables(pair for k, v in content.items() if k[:2] != "__" for pair in _matlab_entries(k, v))


def _hdf5(root: Any, matlab: bool) -> Variables:
    import h5py

    def load(node: Any) -> Array:
        values = np.asarray(node[()])
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        return values.T if matlab else values  # MATLAB writes its axes in reverse

    def sparse(node: Any, shape: tuple[int, int]) -> Any:
        from scipy.sparse import csc_array

        check_size(node.name, 16 * (node["data"].size + node["ir"].size + node["jc"].size))
        matrix = csc_array((load(node["data"]), load(node["ir"]), load(node["jc"])), shape)
        matrix.check_format()
        return matrix

    def visit(name: str, node: Any) -> None:
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            found[name.replace("/", ".")] = Entry(
                shape, np.dtype(float), partial(sparse, node, shape), loaded=True
            )
        elif (
            isinstance(node, h5py.Dataset)
            and "MATLAB_sparse" not in node.parent.attrs
            and node.shape is not None
            and not name.startswith("#")
        ):
            dtype = node.dtype
            if dtype.names == ("real", "imag"):
                dtype = np.result_type(dtype["real"], np.complex64)
            if node.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in node.attrs:
                found[name.replace("/", ".")] = Entry(
                    node.shape[::-1] if matlab else node.shape, dtype, partial(load, node)
                )

    found = Variables()
    root.visititems(visit)
    return found


def _netcdf(dataset: xr.Dataset) -> Variables:
    found = Variables({k: _held(v) for k, v in dataset.attrs.items() if np.size(v) <= 3})
    for name, variable in dataset.data_vars.items():
        found[str(name)] = Entry(variable.shape, variable.dtype, variable.load)
    return found


def open_netcdf(file: Path) -> xr.Dataset:
    """Open a netCDF file lazily, refusing a classic one that was cut short, which would read as zeros."""
    options: dict[str, Any] = {"engine": "netcdf4", "auto_complex": True, "decode_timedelta": False}
    with xr.backends.NetCDF4DataStore.open(file) as store:
        sizes = {
            k: math.prod(v.shape) * (np.dtype(v.dtype).itemsize or 8) for k, v in store.ds.variables.items()
        }
        for name in store.ds.dimensions:  # coordinates are read on opening
            check_size(name, sizes.get(name, 0))
        if store.ds.data_model.startswith("NETCDF3") and sum(sizes.values()) > file.stat().st_size:
            raise InputError(f"is truncated: its variables need {sum(sizes.values())} bytes; copy it again")
    return xr.open_dataset(file, **options)


def array_format(file: Path) -> str | None:
    """'npy', 'npz', 'mat', 'mat73', 'netcdf', 'hdf5', or None for anything else."""
    with file.open("rb") as stream:
        head = stream.read(520)
    if head.startswith(HDF5):
        import h5py

        with h5py.File(file) as root:
            labelled = "_NCProperties" in root.attrs or file.suffix.lower() in (".nc", ".nc4")
        return "netcdf" if labelled else "hdf5"
    if head[512:] == HDF5:
        return "mat73"
    marks = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"PK\x05\x06": "npz", b"MATLAB 5": "mat"}
    marks |= {b"CDF" + bytes([version]): "netcdf" for version in (1, 2, 5)}
    return next((kind for mark, kind in marks.items() if head.startswith(mark)), None)


def is_array_file(path: PathLike) -> bool:
    """Whether `open_arrays` is the reader for this file."""
    with reading(path, "a data file") as file:
        return array_format(file) is not None


@contextmanager
def open_arrays(path: PathLike) -> Iterator[Variables]:
    """Yield the variables of an array file. Errors raised in the block name the file."""
    with reading(path, "an array file") as file:
        kind = array_format(file)
        if kind == "npy":
            yield Variables(array=_npy_entry(lambda: file.open("rb"), file.stat().st_size, "the array"))
        elif kind == "npz":
            with zipfile.ZipFile(file) as archive:
                members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
                yield Variables(
                    {k: _npy_entry(partial(archive.open, m), m.file_size, k) for k, m in members.items()}
                )
        elif kind == "mat":
            yield _matlab(file)
        elif kind == "netcdf":
            with open_netcdf(file) as dataset:
                yield _netcdf(dataset)
        elif kind is not None:
            import h5py

            with h5py.File(file) as root:
                yield _hdf5(root, kind == "mat73")
        else:
            raise InputError("is not a .npy, .npz, .mat, netCDF or HDF5 file; save it as one of these")


def write_npz(path: PathLike, **arrays: Any) -> None:
    """Write named arrays, whole or not at all."""
    with writing(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **arrays)
