"""The summary of an inspection."""

from typing import Any

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises
from .table import indication_table

LISTED = 8


def _wall(result: xr.Dataset) -> str:
    if "velocity" not in result.attrs:
        return "unknown, as are depths; pass --velocity"
    thickness = result.thickness.values * 1e3
    if not np.isfinite(thickness).any():
        return "no back wall found"
    speed = f"{result.velocity:.5g} m/s" + ", calibrated" * ("calibrated_on" in result.attrs)
    line = f"{np.nanmedian(thickness):.2f} mm (least {np.nanmin(thickness):.2f}) at {speed}"
    if "nominal" in result.attrs:
        line += f"; the least is {np.nanmin(thickness) / (result.nominal * 1e3):.0%} of nominal"
    return line


def _flaw(row: Any) -> str:
    unit = "mm" if "position_mm" in row else "traces"
    place, size = (
        joint.join(f"{row[key]:.1f}" for key in row.index if key.startswith(names))
        for joint, names in ((", ", ("position_", "y_")), (" x ", ("length_", "width_")))
    )
    deep = f", depth {row.depth_mm:.1f} mm" * bool(np.isfinite(row.depth_mm))
    return (
        f"at {place} {unit}, {row.time_of_flight_us:.2f} us{deep}, length {size} {unit}, "
        f"{row.amplitude_db:.1f} dB" + " (clipped)" * row.clipped
    )


@summarises("thickness", 1, own=("x", "y"))
def summary(result: xr.Dataset) -> Lines:
    """What `sparsense ndt` prints of a result of `inspect`, by label.

    Examples
    --------
    >>> from sparsense.apps.ndt import inspect
    >>> from sparsense.datasets import simulate_weld
    >>> summary(inspect(simulate_weld(100, rng=0).data))["data"]
    '100 traces x 600 samples at 100 MHz, 0.0% clipped'
    """
    about, table = result.attrs, indication_table(result)
    flaws = table[table.kind == "indication"].sort_values("amplitude_db", ascending=False)
    samples, rate = about.get("samples", result.sizes["time"]), about.get("sample_rate", 1 / about["dt"])
    lines = {
        "data": f"{' x '.join(map(str, result.thickness.shape))} traces x {samples} samples "
        f"at {rate / 1e6:g} MHz, {about['clipped_share']:.1%} clipped",
        "pulse": f"{about['wavelet_source']}, {about['centre_frequency'] / 1e6:.3g} MHz",
        "mode": f"{about['mode']}; depth counts from {about['delay'] * 1e6:.2f} us, "
        f"ring-down for {about['ring_down'] * 1e6:.2f} us",
        "thickness": _wall(result),
        "found": f"{len(flaws)} indication(s), in dB of the {about['amplitude_reference']}; "
        f"{len(table) - len(flaws)} other event(s)",
    }
    if about.get("layers", 1) > 1:
        lines["layer"] = f"{about['layer']} of {about['layers']}; choose another with --layer"
    if "focusing" in about:
        lines["image"] = (
            f"focusing: {about['focusing']}; grain at {about['grain']:.0f} dB, "
            f"reported from {about['threshold']:.0f} dB"
            + f"; large flaws show in {about['coverage']:.0%} of the wall"
            * bool(np.isfinite(about["coverage"]))
        )
    lines |= {f"event {row.event}": _flaw(row) for _, row in flaws.head(LISTED).iterrows()}
    return lines | {"residual": f"{about['relative_residual']:.3f} of the data's norm"}
