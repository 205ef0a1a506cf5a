"""The summary of a direction finding."""

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises


def _data(result: xr.Dataset) -> str:
    about = result.attrs
    if "band" not in about:
        return f"{result.sizes.get('snapshot', 1)} snapshot(s) at wavenumber {about['wavenumber']:.4g}"
    low, high = about["band"]
    return f"{about['duration']:.3g} s at {about['sample_rate']:g} Hz, band {low:.0f} to {high:.0f} Hz"


@summarises("azimuth", 1)
def summary(result: xr.Dataset) -> Lines:
    """What `sparsense doa` prints of a result of `locate` or `locate_recording`, by label.

    Examples
    --------
    >>> from sparsense.apps.doa import locate
    >>> summary(locate([1, 1j, -1, -1j], [0.0, 0.25, 0.5, 0.75], wavenumber=2 * np.pi))["found"]
    '1 source(s)'
    """
    lines = {
        "data": f"{result.sizes['sensor']} sensors, {_data(result)}",
        "found": f"{result.sizes['source']} source(s)",
    }
    for index in range(result.sizes["source"]):
        one = result.isel(source=index)
        size = np.sqrt(np.mean(np.abs(one.amplitude.values) ** 2))
        lines[f"source {index + 1}"] = (
            f"azimuth {one.azimuth:5.1f} +- {one.azimuth_error:.2g}, elevation {one.elevation:5.1f} "
            f"+- {one.elevation_error:.2g} degrees, amplitude {size:.3g}"
        )
    if result.ambiguity != "none":
        lines["note"] = result.ambiguity
    return lines | {"solver": result.method}
