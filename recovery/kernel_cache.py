"""Numba's cache of compiled kernels, made to notice every kernel's source and to survive damaged files.

Numba itself looks at the file of a kernel alone, and so keeps the old code of a callee in another file.
"""

import hashlib
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_KERNEL = re.compile(rb"\n@(?:kernel|leaf|inner|inline)\b|\nfrom numba\b|\nimport numba\b")


@cache
def kernel_sources() -> dict[Path, bytes]:
    """The files that define kernels, or say how they are compiled."""
    sources = {}
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        with suppress(OSError):  # a link that an editable install has left
            if _KERNEL.search(text := file.read_bytes()):
                sources[file] = text
    return sources


@cache
def _stamp() -> str:
    return hashlib.sha256(b"".join(kernel_sources().values())).hexdigest()


class _Files(IndexDataCacheFile):
    """An index or code that cannot be read counts as absent, and one that cannot be written is done without.

    Code is stored with its key and stamp, since two processes that compile at once may choose one file name.
    """

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # unpickling fails with any type
            return {}

    def load(self, key: Any) -> Any:
        try:
            stored_key, stamp, code = super().load(key)
        except Exception:
            return None
        return code if (stored_key, stamp) == (key, self._source_stamp) else None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):
            super().save(key, (key, self._source_stamp, data))


class KernelCache(FunctionCache):
    """Raises a RuntimeError where no folder can be written."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _stamp()
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba's own would first import all that it takes to compile, for a fifth of a second."""
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)
