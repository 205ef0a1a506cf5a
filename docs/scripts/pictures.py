"""Redraw the manual's pictures, and refresh what its pages quote from the commands.

    python docs/scripts/pictures.py [NAME ...]

A page quotes a run between ``<!-- summary: NAME -->`` and ``<!-- end -->``, or only its check's line after
``<!-- check: NAME -->``. Every input is simulated, with the default seed.
"""

import io
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
SPARSENSE = [sys.executable, "-c", "from sparsense.apps.cli import main; main()"]
# A picture loses colours until it is small enough to be committed again and again.
WIDTH, BYTES, COLOURS = 1100, 120_000, (256, 128, 96, 64)


class Run(NamedTuple):
    command: str
    file: str
    options: str = ""
    drawn: bool = True


RUNS = {
    "seismic": Run("seismic", "line.sgy"),
    "mimo": Run("mimo", "pilots.npz"),
    "mmtc": Run("mmtc", "frame.npz"),
    "prach": Run("prach", "occasion.npz"),
    "doa": Run("doa", "take.wav"),
    "phasors": Run("doa", "field.npz", drawn=False),
    "ndt": Run("ndt", "weld.npz"),
    "rain": Run("rain", "gauges.nc"),
    "ptycho": Run("ptycho", "scan.cxi"),
    "recover": Run("recover", "problem.npz"),
    "doubtful": Run("ndt", "weld.npz", "--mode contact"),
}


def save_small(source: Path, target: Path) -> None:
    image = Image.open(source).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.HAMMING)
    for colours in COLOURS:
        encoded = io.BytesIO()
        image.quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=3).save(encoded, "PNG", optimize=True)
        if encoded.tell() <= BYTES:
            break
    target.write_bytes(encoded.getvalue())
    print(f"{target.relative_to(DOCS.parent)}: {encoded.tell() // 1000} KB")


def output_of(arguments: list[str], folder: Path) -> str:
    return subprocess.run(arguments, cwd=folder, capture_output=True, text=True, check=True).stdout


def quote(kind: str, name: str, text: str) -> None:
    """Put `text` between the markers, in every page that has them."""
    markers = re.compile(f"(<!-- {kind}: {name} -->\n).*?(<!-- end -->)", re.S)
    for page in DOCS.glob("*.md"):
        old = page.read_text(encoding="utf-8")
        new = markers.sub(lambda found: f"{found[1]}```text\n{text.strip()}\n```\n{found[2]}", old)
        if new != old:
            page.write_text(new, encoding="utf-8")


def refresh(name: str, folder: Path) -> None:
    run = RUNS[name]
    simulate = ["simulate", run.command, "-o", run.file]
    command = [run.command, run.file, *run.options.split(), "--plot", f"{name}.png"]
    output_of([*SPARSENSE, *simulate], folder)
    printed = output_of([*SPARSENSE, *command], folder)
    if run.drawn:
        save_small(folder / f"{name}.png", DOCS / "pictures" / f"{name}.png")
    quote("summary", name, f"$ sparsense {shlex.join(command)}\n{printed}")
    (check,) = re.findall(r"^ +check +(.*)$", printed, re.M)
    quote("check", name, f"check  {check}")


def redraw_gallery(folder: Path) -> None:
    output_of([sys.executable, str(DOCS.parent / "examples" / "gallery.py")], folder)
    save_small(folder / "gallery.png", DOCS / "gallery.png")


def main(names: list[str]) -> None:
    known = [*RUNS, "gallery"]
    if unknown := set(names) - set(known):
        sys.exit(f"there is no {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    failed = []
    for name in names or known:
        with tempfile.TemporaryDirectory() as folder:
            try:
                if name == "gallery":
                    redraw_gallery(Path(folder))
                else:
                    refresh(name, Path(folder))
            except subprocess.CalledProcessError as error:
                print(error.stderr, file=sys.stderr)
                failed.append(name)
    if failed:
        sys.exit(f"failed, and left as they were: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
