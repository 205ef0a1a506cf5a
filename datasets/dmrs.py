"""Where 5G NR puts its demodulation pilots (3GPP TS 38.211, 6.4.1.1.3 and 7.4.1.1.2)."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import InputError, as_count, as_indices

# The mean length of a symbol with its normal cyclic prefix, times the subcarrier spacing.
SYMBOL_LENGTH = 15 / 14
BLOCK = 12


def dmrs_mask(
    resource_blocks: int,
    dmrs_type: int = 1,
    *,
    pilot_symbols: Any = (2, 11),
    cdm_group: int = 0,
    symbols: int = 14,
) -> xr.DataArray:
    """The resource elements of a slot that carry DMRS.

    Parameters
    ----------
    resource_blocks : int
        Of 12 subcarriers each.
    dmrs_type : {1, 2}
        Type 1 takes every second subcarrier, and type 2 two neighbours in every six.
    pilot_symbols : sequence of int
        Counted from 0. The default is mapping type A with one additional position.
    cdm_group : int
        0 or 1 for type 1, and up to 2 for type 2.
    symbols : int
        In the slot.

    Returns
    -------
    xarray.DataArray
        Booleans (symbol, subcarrier).

    Examples
    --------
    >>> np.flatnonzero(dmrs_mask(1, 2, cdm_group=1)[2])
    array([2, 3, 8, 9])
    """
    if dmrs_type not in (1, 2):
        raise InputError(f"dmrs_type is {dmrs_type!r}; pass 1 or 2")
    if cdm_group not in range(dmrs_type + 1):
        raise InputError(f"cdm_group is {cdm_group!r}; type {dmrs_type} has the groups 0 to {dmrs_type}")
    tones = np.arange(BLOCK * as_count(resource_blocks, "resource_blocks"))
    mask = np.zeros((as_count(symbols, "symbols"), len(tones)), bool)
    groups = tones % 2 if dmrs_type == 1 else tones % 6 // 2
    mask[as_indices(np.atleast_1d(pilot_symbols), "pilot_symbols", symbols)] = groups == cdm_group
    return xr.DataArray(mask, dims=("symbol", "subcarrier"))
