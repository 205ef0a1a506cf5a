"""What HDF5 would hide or misreport: absent sources, which read as zeros, and filters from plugins."""

import os
from pathlib import Path
from typing import Any

import h5py

from sparsense.operators.checks import InputError

from .sources import consulted

# A dataset that was never written is refused from this many bytes. A small one may be a placeholder.
UNWRITTEN_BYTES = 1 << 20


def _absent(name: str, source: str) -> InputError:
    return InputError(
        f"{name} is stored in {source}, which is absent or incomplete; put that beside this file"
    )


def _locate(source: str, owner: str) -> Path | None:
    """Where HDF5 finds the file `source` that the file `owner` refers to."""
    folder = Path(owner).parent
    prefixes = [Path(p) for p in os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep) if p]
    name = Path(source).name if Path(source).is_absolute() else source
    places = [Path(source)] * Path(source).is_absolute() + [p / name for p in (*prefixes, folder, Path())]
    return Path(owner) if source == "." else next((place for place in places if place.is_file()), None)


def _load_filters(node: Any) -> None:
    plist = node.id.get_create_plist()
    for code, _, _, name in map(plist.get_filter, range(plist.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401

        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{node.name} is packed with the HDF5 filter {code} ({name.decode(errors='replace')[:40]}), "
                "which hdf5plugin does not have; save it with gzip"
            )


def _check_virtual(node: Any, depth: int) -> None:
    for mapped, file, key, _ in node.virtual_sources():
        where = f"{file} ({key})"
        if "%b" in file + key:  # a series of any length, which ends where its files do
            continue
        if depth > 8 or (path := _locate(file, node.file.filename)) is None:
            raise _absent(node.name, where)
        consulted(path)
        with h5py.File(path) as root:
            source = follow(root, key)
            unlimited = 0 in mapped.shape or node.maxshape != node.shape
            if not isinstance(source, h5py.Dataset) or (
                not unlimited and source.size < mapped.get_select_npoints()
            ):
                raise _absent(node.name, where)
            check_readable(source, depth + 1)


def check_readable(node: Any, depth: int = 0) -> None:
    """Make sure that reading a dataset gives its values."""
    consulted(node.file.filename)
    _load_filters(node)
    if node.is_virtual:
        _check_virtual(node, depth)
    elif node.external:
        needed = node.nbytes
        for file, offset, size in node.external:
            path = Path(os.fsdecode(node.id.get_access_plist().get_efile_prefix()), file)
            consulted(path)
            if needed > 0 and (not path.is_file() or path.stat().st_size < offset + min(size, needed)):
                raise _absent(node.name, file)
            needed -= size
    elif node.nbytes >= UNWRITTEN_BYTES and node.id.get_storage_size() == 0:
        raise InputError(
            f"{node.name} is declared with shape {node.shape}, but was never written; save it again"
        )


def follow(root: Any, key: str) -> Any:
    """The dataset or group at `key`, or None. A link on the way into a file that is absent is an error."""
    node = root
    for part in filter(None, key.split("/")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        parent, node = node, node.get(part)
        if node is None and isinstance(link, h5py.ExternalLink):
            raise _absent(key, f"{link.filename} ({link.path})")
        if node is not None and isinstance(link, h5py.ExternalLink):
            consulted(node.file.filename)
        if node is None and isinstance(link, h5py.SoftLink) and link.path.strip("/") != key.strip("/"):
            return follow(root if link.path.startswith("/") else parent, link.path)
    return node


def nodes(root: Any) -> dict[str, Any]:
    """Every group and dataset by its path, also those in the files that it links to."""
    found: dict[str, Any] = {}
    root.visititems(found.__setitem__)
    links: dict[str, Any] = {}
    root.visititems_links(links.__setitem__)
    for name, link in links.items():
        if isinstance(link, h5py.ExternalLink):
            found[name] = node = follow(root, name)
            if isinstance(node, h5py.Group):
                node.visititems(lambda inner, one, outer=name: found.__setitem__(f"{outer}/{inner}", one))
    return found


def text_of(value: Any) -> str:
    """A string in any of the ways that HDF5 stores one."""
    value = value.item() if getattr(value, "size", 0) == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def units_of(node: Any) -> str:
    return text_of(
        next((node.attrs[key] for key in ("units", "unit", "Units", "Unit") if key in node.attrs), "")
    )
