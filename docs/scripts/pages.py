"""MkDocs hooks for the pages that are made at build time: the home page, the examples and the reference."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
LAYERS = "apps", "recovery", "operators", "datasets"
# Public, but kept out of its package since it needs an extra.
MODULES = ["recovery/regressor.py"]


def parsed(path: Path) -> ast.Module:
    return ast.parse(path.read_text(encoding="utf-8"))


def exported(path: Path) -> list[str]:
    for node in parsed(path).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return ast.literal_eval(node.value)
    return []


def public_modules() -> dict[str, Path]:
    """The source of each package with an ``__all__``, unless the package above it exports all of that too."""
    found = {}
    for layer in LAYERS:
        packages = sorted(path.parent for path in (ROOT / layer).rglob("__init__.py"))
        for package in packages:
            above = exported(package.parent / "__init__.py") if package.parent in packages else []
            if set(exported(package / "__init__.py")) - set(above):
                found[package] = package / "__init__.py"
        found |= {(ROOT / path).with_suffix(""): ROOT / path for path in MODULES if path.startswith(layer)}
    return {".".join(["sparsense", *place.relative_to(ROOT).parts]): path for place, path in found.items()}


def identifiers(module: str, path: Path) -> dict[str, str]:
    """The dotted path of each export. A file of the same name, such as `summary.py`, would hide it."""
    files = {file.stem for file in path.parent.glob("*.py")}
    return {
        name: f"{module}.{name}.{name}" if name in files else f"{module}.{name}" for name in exported(path)
    }


def reference_page(module: str, path: Path) -> str:
    entries = [f"::: {identifier}" for identifier in identifiers(module, path).values()]
    return "\n\n".join([f"# {module}", ast.get_docstring(parsed(path)) or "", *entries])


def reference_index(modules: dict[str, Path]) -> str:
    lines = ["# API reference", "", "| import from | for | names |", "|---|---|---|"]
    for module, path in modules.items():
        purpose = (ast.get_docstring(parsed(path)) or "").partition("\n")[0]
        links = [f"[`{name}`]({module}.md#{target})" for name, target in identifiers(module, path).items()]
        lines.append(f"| [`{module}`]({module}.md) | {purpose} | {', '.join(links)} |")
    return "\n".join(lines)


def examples_page() -> str:
    parts = ["# Examples", "Each script in `examples/` draws a picture into the folder that it is run from."]
    for script in sorted((ROOT / "examples").glob("*.py")):
        parts += [f"## {script.name} {{#{script.stem}}}", f"```python\n{script.read_text('utf-8')}```"]
    return "\n\n".join(parts)


def on_config(config):
    pages = [{name.removeprefix("sparsense."): f"reference/{name}.md"} for name in public_modules()]
    config.nav.append({"API reference": ["reference/index.md", *pages]})


def on_files(files, config):
    modules = public_modules()
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "]("),
        "examples.md": examples_page(),
        "reference/index.md": reference_index(modules),
        **{f"reference/{module}.md": reference_page(module, path) for module, path in modules.items()},
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, **_):
    """In the repository a page links to an example's file, which the site shows on one page."""
    return re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)
