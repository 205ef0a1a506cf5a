"""The summary of an inspection."""

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises
from .indications import indication_table

LISTED = 8


def _wall(result: xr.Dataset) -> str:
    if "velocity" not in result.attrs:
        return "unknown, as are depths; pass --velocity"
    thickness = result.thickness.values * 1e3
    if not np.isfinite(thickness).any():
        return "no back wall found"
    return f"{np.nanmedian(thickness):.2f} mm (least {np.nanmin(thickness):.2f}) at {result.velocity:g} m/s"


@summarises("thickness", 1)
def summary(result: xr.Dataset) -> Lines:
    """What `sparsense ndt` prints of a result of `inspect`, by label.

    Examples
    --------
    >>> from sparsense.apps.ndt import inspect
    >>> from sparsense.datasets import simulate_weld
    >>> summary(inspect(simulate_weld(40, rng=0).data))["data"]
    '40 traces x 600 samples at 100 MHz, 0.0% clipped'
    """
    about, table = result.attrs, indication_table(result)
    flaws = table[table.kind == "indication"].sort_values("amplitude_db", ascending=False)
    samples, rate = about.get("samples", result.sizes["time"]), about.get("sample_rate", 1 / about["dt"])
    lines = {
        "data": f"{result.sizes['trace']} traces x {samples} samples at {rate / 1e6:g} MHz, "
        f"{about['clipped_share']:.1%} clipped",
        "pulse": f"{about['wavelet_source']}, {about['centre_frequency'] / 1e6:.3g} MHz",
        "mode": f"{about['mode']}; depth counts from {about['delay'] * 1e6:.2f} us, "
        f"ring-down for {about['ring_down'] * 1e6:.2f} us",
        "thickness": _wall(result),
        "found": f"{len(flaws)} indication(s), in dB of the {about['amplitude_reference']}; "
        f"{len(table) - len(flaws)} other event(s)",
    }
    unit = "mm" if "position_mm" in table else "traces"
    for event, _, position, flight, depth, length, level, clipped in flaws.head(LISTED).itertuples(
        index=False
    ):
        deep = f", depth {depth:.1f} mm" * bool(np.isfinite(depth))
        lines[f"event {event}"] = (
            f"at {position:.1f} {unit}, {flight:.2f} us{deep}, length {length:.1f} {unit}, "
            f"{level:.1f} dB" + " (clipped)" * clipped
        )
    return lines | {"residual": f"{about['relative_residual']:.3f} of the data's norm"}
