"""Estimates as a dataset, in physical units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.operators.checks import Array

from .estimate import Estimate
from .layout import Layout, Link, symbol_axis


def mean_power(values: Array) -> Array:
    """The mean square over each channel's entries that are not NaN; NaN where there are none."""
    count = np.sum(~np.isnan(values), axis=(-2, -1))
    total = np.nansum(np.square(np.abs(values), dtype=float), axis=(-2, -1))
    return total / np.where(count > 0, count, np.nan)


def _angles(phases: Array, link: Link) -> dict[str, Array]:
    """Directions in degrees, for columns along y and rows along z."""
    cosines = ((phases + np.pi) % (2 * np.pi) - np.pi) / (2 * np.pi * link.antenna_spacing)
    if len(link.array_shape) == 1:
        return {"angle": np.degrees(np.arcsin(cosines[..., 0].clip(-1, 1)))}
    elevation = np.arcsin(cosines[..., 0].clip(-1, 1))
    azimuth = np.arcsin((cosines[..., 1] / np.cos(elevation)).clip(-1, 1))
    return {"angle": np.degrees(azimuth), "elevation": np.degrees(elevation)}


def _paths(estimates: Sequence[Estimate], layout: Layout, link: Link) -> dict[str, tuple[Array, str]]:
    """Values (estimate, port, symbol, path), strongest first, with their units."""
    shape = len(estimates), layout.ports, len(layout.times), max(len(e.parameters) for e in estimates)
    parameters, gains = np.full((*shape, 2 + len(link.array_shape)), np.nan), np.full(shape, np.nan, complex)
    for i, e in enumerate(estimates):
        order = np.argsort(-np.linalg.norm(e.gains, axis=0), kind="stable")
        turning = e.by_paths or layout.like.shape[-2] == 1
        turns = np.exp(1j * turning * np.outer(layout.times, np.nan_to_num(e.parameters[order, 1])))
        parameters[i, :, :, : len(order)] = e.parameters[order]
        gains[i, :, :, : len(order)] = e.gains[:, None, order] * turns
    paths = {
        "delay": (
            parameters[..., 0] * link.delay_per_radian,
            "samples" if link.tones.spacing is None else "s",
        ),
        **{name: (angles, "degree") for name, angles in _angles(parameters[..., 2:], link).items()},
        "gain": (gains.astype(np.result_type(layout.like.dtype, np.complex64)), "1"),
    }
    if symbol_axis(layout.like) is not None:
        shifts = parameters[..., 1] / (2 * np.pi * (link.symbol_duration or 1))
        paths["doppler"] = (shifts, "Hz" if link.symbol_duration else "cycles per symbol")
    return paths


def as_dataset(estimates: Sequence[Estimate], layout: Layout, link: Link, method: str) -> xr.Dataset:
    """`estimates` are in the order of the `layout`'s stack."""
    like, members = layout.like, (layout.ports, len(layout.times))
    batch, dtype = like.dims[:-2], np.result_type(like.dtype, np.complex64)
    real = np.finfo(dtype).dtype

    def variable(parts: Any, kind: Any, *dims: str, units: str | None = "1") -> xr.Variable:
        """From each estimate's value, which need not have the axes of ports and symbols."""
        sizes = tuple(like.sizes[dim] for dim in dims)
        values = np.empty((len(estimates), *members, *sizes), kind)
        for index, part in enumerate(parts):
            values[index] = part
        return xr.Variable(
            (*batch, *dims), values.reshape((*like.shape[:-2], *sizes)), {"units": units} if units else {}
        )

    variables = {
        "channel": variable((e.channel for e in estimates), dtype, "antenna", "subcarrier"),
        "noise_variance": variable((e.noise for e in estimates), real),
        "pilot_power": xr.Variable(batch, mean_power(like.values), {"units": "1"}),
        "shared_delays": variable((not e.by_paths for e in estimates), bool, units=None),
    }
    for name, (values, units) in _paths(estimates, layout, link).items():
        shape = (*like.shape[:-2], values.shape[-1])
        variables[name] = xr.Variable((*batch, "path"), values.reshape(shape), {"units": units})
    if repairs := [e.repairs for e in estimates if e.repairs is not None]:
        variables |= {
            "error_variance": variable((e.variance for e in estimates), real, "antenna", "subcarrier"),
            "antenna_gain": variable((r.antenna_gains[:, None] for r in repairs), dtype, "antenna"),
            "set_aside": variable((r.aside for r in repairs), bool, "subcarrier", units=None),
        }
        real_tones = np.where(variables["set_aside"].values[..., None, :], np.nan, like.values)
        variables["pilot_power"].values = mean_power(real_tones)
    result = xr.Dataset(variables, like.coords)
    if link.tones.spacing is not None:
        result.coords["frequency"] = ("subcarrier", link.tones.offsets * link.tones.spacing, {"units": "Hz"})
    return stamp(
        result,
        "mimo",
        method=method,
        subcarrier_spacing=link.tones.spacing,
        array_shape=list(link.array_shape),
        antenna_spacing=link.antenna_spacing,
    )
