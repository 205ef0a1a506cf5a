"""The one reader of array files: .npy, .npz, MATLAB, netCDF and plain HDF5.

The format is told from the content, not the name. Nothing is ever unpickled.
"""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, float_type

from .files import NETCDF_LOCK, PathLike, check_size, reading, writing
from .missing import without_invalid
from .tables import plain_name
from .units import factor, split_unit
from .workbooks import is_workbook

# The work on an array holds at least so many copies of it.
COPIES = 4
MATLAB_COMPRESSED = 15
HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Entry:
    """One variable of a file, not yet read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Any]
    loaded: bool = False
    units: str = ""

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

    def read(self, name: str, work: int = 0) -> Any:
        """The values: a DataArray from netCDF, otherwise an array or a sparse matrix.

        `work` is the bytes that the caller's application needs for each entry.
        """
        entry = self[name]
        if not entry.loaded:
            count, itemsize = math.prod(entry.shape), entry.dtype.itemsize
            needed = max(work, COPIES * float_type(entry.dtype).itemsize)
            check_size(f"{name} {entry.shape}", count * itemsize, count * needed)
        return entry.load()

    def only(self, keep: Callable[[Entry], bool], *but: str) -> "Variables":
        return Variables({name: entry for name, entry in self.items() if keep(entry) and name not in but})

    def find_with_unit(self, names: Sequence[str], base: str) -> tuple[str, str] | None:
        """The first of `names` that occurs, as it is or else as in ``fs_MHz``; and the unit stated for it."""
        if (name := self.find(*names)) is not None:
            return name, self[name].units
        for wanted in map(plain_name, names):
            for key, entry in self.items():
                if plain_name(own := key.split(".")[-1]).startswith(wanted):
                    stem, unit = split_unit(own, [base])
                    if plain_name(stem) == wanted:
                        return key, entry.units or unit
        return None

    def number(self, *names: str, base: str) -> float | None:
        """The first of `names` that the file holds as a single real number, in the unit `base`."""
        singles = self.only(lambda entry: math.prod(entry.shape) == 1 and entry.dtype.kind in "iuf")
        if (found := singles.find_with_unit(names, base)) is None:
            return None
        name, unit = found
        return float(np.asarray(self.read(name)).item()) * factor(unit, base, name)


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


def _stacked(cells: Sequence[Any], load: Callable[[Any], Array], step: int = 1) -> Entry | None:
    """A cell array of numeric arrays of one shape, as one. `step` is -1 where their axes are reversed."""
    if len({getattr(cell, "shape", None) for cell in cells}) != 1 or not all(
        hasattr(cell, "dtype") and cell.dtype.kind in "iuf" and cell.size > 3 for cell in cells
    ):
        return None
    return Entry((len(cells), *cells[0].shape[::step]), cells[0].dtype, lambda: np.stack([*map(load, cells)]))


def _matlab_entries(name: str, value: Any, cells: bool) -> Iterator[tuple[str, Entry]]:
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):  # only MATLAB can read these
        return
    if hasattr(value, "tocsc"):
        yield name, Entry(value.shape, value.dtype, lambda: value, loaded=True)
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _matlab_entries(f"{name}.{field}", value[field].item(), cells)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield name, _held(value)
    elif cells and isinstance(value, np.ndarray) and (entry := _stacked(list(value.flat), np.asarray)):
        yield name, entry


def _matlab_bytes(file: Path) -> int:
    """What a version 5 file unpacks to, by its tags. SciPy cannot list one that holds an object."""
    total = 0
    with file.open("rb") as stream:
        order = "<" if stream.read(128)[126:] == b"IM" else ">"
        while len(tag := stream.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = stream.tell() + size
            if end > file.stat().st_size:
                raise InputError(f"is truncated: a variable needs {end} bytes; copy it again")
            if kind == MATLAB_COMPRESSED:
                size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(stream.read(1024), 8))[1]
            total += size
            stream.seek(end)
    return total


def _matlab(file: Path, cells: bool) -> Variables:
    from scipy.io import loadmat

    check_size("its variables", size := _matlab_bytes(file), 2 * size)
    with warnings.catch_warnings(action="ignore"):  # all objects have one name
        content = loadmat(file, appendmat=False)
    return Variables(
        pair for k, v in content.items() if k[:2] != "__" for pair in _matlab_entries(k, v, cells)
    )


def _hdf5(root: Any, matlab: bool, cells: bool) -> Variables:
    import h5py

    from .hdf5 import check_readable, nodes, units_of

    def load(node: Any) -> Array:
        check_readable(node)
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
        elif cells and node.attrs.get("MATLAB_class") == b"cell" and h5py.check_ref_dtype(node.dtype):
            if not name.startswith("#") and (entry := _stacked([root[r] for r in node[()].T.flat], load, -1)):
                found[name.replace("/", ".")] = entry
        elif (
            isinstance(node, h5py.Dataset)
            and "MATLAB_sparse" not in node.parent.attrs
            and node.shape is not None
            and not name.startswith("#")
        ):
            dtype = node.dtype
            if dtype.names == ("real", "imag"):
                dtype = np.result_type(dtype["real"], np.complex64)
            other = {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs)
            if node.attrs.get("MATLAB_class") != b"char" and not other:
                found[name.replace("/", ".")] = Entry(
                    node.shape[::-1] if matlab else node.shape,
                    dtype,
                    partial(load, node),
                    units=units_of(node),
                )

    found = Variables()
    for name, node in nodes(root).items():
        visit(name, node)
    return found


def load_variable(file: Path, variable: xr.DataArray) -> xr.DataArray:
    """The values of a variable from `open_netcdf`, with NaN for those that CF calls missing."""
    import h5py

    from .hdf5 import check_readable

    if h5py.is_hdf5(file):
        with h5py.File(file) as root:
            if isinstance(node := root.get(str(variable.name)), h5py.Dataset):
                check_readable(node)
    return without_invalid(variable.load())


def _netcdf(file: Path, dataset: xr.Dataset) -> Variables:
    found = Variables({k: _held(v) for k, v in dataset.attrs.items() if np.size(v) <= 3})
    for name, variable in dataset.data_vars.items():
        found[str(name)] = Entry(
            variable.shape,
            variable.dtype,
            partial(load_variable, file, variable),
            units=str(variable.attrs.get("units", "")),
        )
    return found


@contextmanager
def open_netcdf(file: Path) -> Iterator[xr.Dataset]:
    """Yield a netCDF file, lazily. Whatever is needed of it has to be loaded in the block."""
    with NETCDF_LOCK, _lazy_netcdf(file) as dataset:
        yield dataset


def _lazy_netcdf(file: Path) -> xr.Dataset:
    """Refuses a classic file that was cut short, which would read as zeros."""
    options: dict[str, Any] = {"engine": "netcdf4", "auto_complex": True, "decode_timedelta": False}
    with xr.backends.NetCDF4DataStore.open(file) as store:
        sizes = {
            k: math.prod(v.shape) * (np.dtype(v.dtype).itemsize or 8) for k, v in store.ds.variables.items()
        }
        for name in store.ds.dimensions:  # coordinates are read on opening
            check_size(name, sizes.get(name, 0))
        if store.ds.data_model.startswith("NETCDF3") and sum(sizes.values()) > file.stat().st_size:
            raise InputError(f"is truncated: its variables need {sum(sizes.values())} bytes; copy it again")
    try:
        return xr.open_dataset(file, **options)
    except (ValueError, OverflowError):  # such as "seconds since the trigger", which is no date
        return xr.open_dataset(file, decode_times=False, **options)


def array_format(file: Path) -> str | None:
    """'npy', 'npz', 'mat', 'mat73', 'netcdf', 'hdf5', 'workbook', or None for anything else."""
    with file.open("rb") as stream:
        head = stream.read(520)
    if head.startswith(HDF5):
        import h5py

        with h5py.File(file) as root:
            labelled = "_NCProperties" in root.attrs or file.suffix.lower() in (".nc", ".nc4")
        return "netcdf" if labelled else "hdf5"
    if head[512:] == HDF5:
        return "mat73"
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            if is_workbook(archive):
                return "workbook"
    marks = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"PK\x05\x06": "npz", b"MATLAB 5": "mat"}
    marks |= {b"CDF" + bytes([version]): "netcdf" for version in (1, 2, 5)}
    return next((kind for mark, kind in marks.items() if head.startswith(mark)), None)


def is_array_file(path: PathLike) -> bool:
    """Whether `open_arrays` is the reader for this file."""
    with reading(path, "a data file") as file:
        return array_format(file) not in (None, "workbook")


@contextmanager
def open_arrays(path: PathLike, cells: bool = False) -> Iterator[Variables]:
    """Yield the variables of an array file. Errors raised in the block name the file.

    With `cells`, a MATLAB cell array of equal arrays counts as their stack.
    """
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
            yield _matlab(file, cells)
        elif kind == "netcdf":
            with open_netcdf(file) as dataset:
                yield _netcdf(file, dataset)
        elif kind in ("hdf5", "mat73"):
            import h5py

            with h5py.File(file) as root:
                yield _hdf5(root, kind == "mat73", cells)
        else:
            raise InputError("is not a .npy, .npz, .mat, netCDF or HDF5 file; save it as one of these")


def write_npz(path: PathLike, **arrays: Any) -> None:
    """Write named arrays, whole or not at all."""
    with writing(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **arrays)
