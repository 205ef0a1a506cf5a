"""Settings for a process that runs one command and ends. A program that calls `main` keeps its own."""

import atexit
import gc
import sys
from collections.abc import Sequence

# New objects between collections. At Python's 700, a tenth of importing, compiling and drawing is collection.
COLLECT_EVERY = 200_000


def tune(arguments: Sequence[str]) -> None:
    gc.set_threshold(COLLECT_EVERY)
    atexit.register(gc.freeze)  # the last collections would only free what the system takes back anyway
    # Wherever Dask is installed, xarray imports it to ask whether an array is one of its own.
    needs_dask = any(argument.startswith(("--jobs", "--scheduler")) for argument in arguments)
    if not needs_dask and "xarray" not in sys.modules:  # else it has seen Dask already
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
