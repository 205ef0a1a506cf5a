"""The summary of a reconstruction."""

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises


@summarises("object", 2)
def summary(result: xr.Dataset) -> Lines:
    """What `sparsense ptycho` prints of a result of `reconstruct`, by label.

    Examples
    --------
    >>> from sparsense.apps.ptychography import reconstruct
    >>> from sparsense.datasets import simulate_ptychography
    >>> summary(reconstruct(simulate_ptychography(frames=16, size=32, rng=0), iterations=2))["solver"]
    '2 sweeps, prior none, finished'
    """
    about, sizes, pixel = result.attrs, result.sizes, float(result.x[1] - result.x[0])
    lines = {
        "data": f"{sizes['frame']} frames of {sizes['probe_y']} x {sizes['probe_x']}, "
        f"{about['masked_share']:.2%} masked, {about['geometry']}",
        "found": f"an object of {sizes['y']} x {sizes['x']} pixels of {pixel * 1e9:.4g} nm, and "
        f"{sizes['mode']} probe mode(s)",
        "positions": "corrected by "
        f"{np.sqrt(np.mean(result.position_correction.values**2)) / pixel:.2f} pixels rms",
        "residual": f"amplitude error {float(result.amplitude_error[-1]):.4g}",
        "solver": f"{sizes['iteration']} sweeps, prior {about['prior']}, {about['stop_reason']}",
    }
    if "defocus" in about:
        lines["pupil"] = f"a defocus of {about['defocus'] * 1e6:.3g} um"
    if about.get("prior_strength") is not None:
        lines["prior"] = f"a threshold of {about['prior_strength']:.2g} of the amplitude, by left-out frames"
    if "resolution" in about:
        found = f"{about['resolution'] * 1e9:.3g} nm" if np.isfinite(about["resolution"]) else "none"
        lines["resolution"] = f"{found}, as a half-period, by ring correlation at half a bit"
    if about["stop_reason"] == "interrupted":
        lines["solver"] += "; --resume goes on from the result"
    return lines
