"""The active users as a table."""

import numpy as np
import pandas as pd
import xarray as xr

# LTE commands a timing advance in steps of 16 basic samples, as does NR at 15 kHz.
ADVANCE_STEP = 16 / 30.72e6


def user_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each active user of a result of `detect_activity` or `detect_preambles`.

    Examples
    --------
    >>> from sparsense.apps.mmtc import detect_preambles
    >>> from sparsense.datasets import simulate_prach
    >>> user_table(detect_preambles(simulate_prach([5], rng=0).iq)).columns.tolist()[:4]
    ['preamble', 'p_value', 'snr_db', 'timing_advance_us']
    """
    active, is_prach = result.isel(user=result.active.values), "root_index" in result.attrs
    columns = {"preamble" if is_prach else "user": active.user.values, "p_value": active.p_value.values}
    if "power" in result:
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["snr_db"] = 10 * np.log10(active.power.values / active.noise_variance.values)
        timing, frequency = active.timing_advance.values, active.frequency_offset.values
        if is_prach:
            columns |= {"timing_advance_us": timing * 1e6, "frequency_offset_hz": frequency}
            columns["timing_advance_steps"] = np.rint(timing / ADVANCE_STEP).clip(0)
        else:
            columns |= {"timing_advance_taps": timing, "frequency_offset": frequency}
    return pd.DataFrame(columns)
