"""Exports that are imported on first use, so that a program pays only for what it calls."""

import ast
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The ``__getattr__`` and ``__dir__`` of a `package` that imports names only ``if TYPE_CHECKING``.

    They are looked up in those lines, so that type checkers and programs cannot disagree.
    """
    module = sys.modules[package]

    @cache
    def homes() -> dict[str, str]:
        source = Path(str(module.__file__)).read_bytes()
        blocks = [node for node in ast.parse(source).body if isinstance(node, ast.If)]
        imports = [node for block in blocks for node in block.body if isinstance(node, ast.ImportFrom)]
        return {alias.name: f"{package}.{node.module}" for node in imports for alias in node.names}

    def find(name: str) -> Any:
        if name not in homes():
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        setattr(module, name, value := getattr(import_module(homes()[name]), name))
        return value

    return find, lambda: sorted({*vars(module), *homes()})
