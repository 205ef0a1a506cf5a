"""Exports that are imported on first use, so that a program pays only for what it calls."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_plot(package: str) -> Callable[[str], Any]:
    """A module ``__getattr__`` that imports `plot`, and with it matplotlib, from `package`.picture."""

    def find(name: str) -> Any:
        if name == "plot":
            return import_module(f"{package}.picture").plot
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
