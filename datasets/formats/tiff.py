"""Images as 32-bit TIFF, with the pixel size where ImageJ and Fiji look for it."""

from collections.abc import Mapping
from importlib.util import find_spec

import numpy as np

from sparsense.operators.checks import Array, InputError

from .files import PathLike, writing

# As ImageJ spells them, in metres.
UNITS = {"mm": 1e-3, "micron": 1e-6, "nm": 1e-9}


def check_installed() -> None:
    """Refuse, before any work is done, if the extra for TIFF is absent."""
    if missing := [name for name in ("tifffile", "skimage") if find_spec(name) is None]:
        raise InputError(f"writing TIFF needs {' and '.join(missing)}; pip install 'sparsense[tiff]'")


def write_images(images: Mapping[str, Array], pixel: Array, path: PathLike, comment: str = "") -> None:
    """Write a page for each image, labelled with its name. `pixel` is (y, x), in metres."""
    check_installed()
    import tifffile

    unit = next((name for name, size in UNITS.items() if pixel.min() >= size / 10), "nm")
    per_y, per_x = UNITS[unit] / pixel
    about = {"axes": "CYX", "mode": "grayscale", "unit": unit, "Labels": list(images), "Info": comment}
    with writing(path) as temporary:
        tifffile.imwrite(
            temporary,
            np.array(list(images.values()), np.float32),
            imagej=True,
            resolution=(per_x, per_y),
            metadata={key: value for key, value in about.items() if value},
        )
