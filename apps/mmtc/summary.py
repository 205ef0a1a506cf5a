"""The summary of a detection."""

from typing import Any

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises
from .table import user_table

LISTED, DESCRIBED = 20, 8
FIGURES = {
    "snr_db": "SNR {:.1f} dB",
    "timing_advance_taps": "timing advance {:.2f} taps",
    "timing_advance_us": "timing advance {:.2f} us",
    "frequency_offset": "frequency offset {:+.3f}",
    "frequency_offset_hz": "frequency offset {:+.0f} Hz",
    "p_value": "p = {:.1g}",
}


@summarises("active", 1)
def summary(result: xr.Dataset, truth: Any = None) -> Lines:
    """What `sparsense mmtc` prints of a result of `detect_activity`, and its errors given the `truth`.

    Examples
    --------
    >>> from sparsense.apps.mmtc import detect_activity
    >>> summary(detect_activity([0.0, 1.0, 0.0], np.eye(3), active=1))["found"]
    '1 active: 1'
    """
    about, active = result.attrs, result.active.values
    found = np.flatnonzero(active)
    listed = ", ".join(map(str, found[:LISTED])) + ", ..." * (len(found) > LISTED)
    lines = {
        "data": f"{len(active)} users x {result.sizes['tap']} taps, "
        f"{result.sizes.get('antenna', 1)} antenna(s)",
        "noise": f"{float(result.noise_variance):.3g} (variance)",
        "found": f"{len(found)} active" + f": {listed}" * bool(listed),
        "solver": f"{about['method']}, {about['iterations']} iteration(s), "
        f"{'' if about['converged'] else 'not '}converged",
    }
    if "root_index" in about:
        lines["data"] = (
            f"{about['standard'].upper()} format {about['format']}, root index {about['root_index']}, cyclic "
            f"shift {about['cyclic_shift']}, {result.sizes['antenna']} antenna(s)"
        )
    table = user_table(result).sort_values("p_value", kind="stable")
    for row in table.head(DESCRIBED if "power" in result else 0).sort_index().to_dict("records"):
        figures = (
            text.format(row[key]) for key, text in FIGURES.items() if np.isfinite(row.get(key, np.nan))
        )
        lines[f"{table.columns[0]} {row[table.columns[0]]}"] = ", ".join(figures)
    if "false_alarm" in about:
        expected = about["false_alarm"] * (len(active) - len(found))
        lines["false alarms"] = f"{about['false_alarm']:.2g} for each idle user, so {expected:.2g} expected"
    if truth is not None:
        true = np.ravel(truth).astype(bool)
        lines["truth"] = f"{np.sum(true & ~active)} missed, {np.sum(active & ~true)} false"
    return lines
