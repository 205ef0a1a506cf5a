"""Pictures of a recovered signal and of a phase transition."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sparsense.operators.checks import Array

from ..common.plotting import as_text, new_figure


def _shown(values: Array) -> tuple[Array, str]:
    return (np.abs(values), "magnitude") if np.iscomplexobj(values) else (values, "value")


def _measurements(axes: Axes, result: xr.Dataset) -> None:
    first = result.isel(signal=0, missing_dims="ignore")
    (data, label), residual = _shown((first.fit + first.residual).values), _shown(first.residual.values)[0]
    axes.plot(data, color="0.6", linewidth=0.8, label="data")
    axes.plot(residual, color="C3", linewidth=0.8, label="residual")
    if "outlier" in first and len(rows := np.flatnonzero(first.outlier)):
        axes.plot(rows, data[rows], "kx", label="set aside")
    which = " of the first signal" * ("signal" in result.dims)
    name = f"Measurements{which} (relative residual {result.attrs['relative_residual']:.3g})"
    axes.set(title=name, xlabel="measurement", ylabel=label)
    axes.legend()


def _plot_signal(result: xr.Dataset, title: str) -> Figure:
    figure = new_figure(result, f"{title}: {result.attrs['model']}, {result.attrs['method']}", 12, 7)
    (x, label), where = _shown(result.x.values), np.nonzero(result.support.values)
    bars = x.ndim == 1 and "probability" in result
    top, *middle, bottom = figure.subplots(2 + bars, height_ratios=[3, 1, 2] if bars else None)
    if x.ndim == 1:
        top.vlines(*where, 0, x[where], linewidth=0.8)
        top.plot(*where, x[where], ".")
        top.axhline(0, color="0.5", linewidth=0.5)
        top.set(ylabel=label)
    else:
        figure.colorbar(top.scatter(*where, 8, x[where], marker="s"), label=label)
        top.set(ylabel="signal")
    if bars:
        top.errorbar(
            *where, x[where], 1.96 * result.deviation.values[where], fmt="none", color="k", capsize=2
        )
        possible = np.flatnonzero(result.probability > 0.01)
        middle[0].vlines(possible, 0, result.probability.values[possible], "C2")
        middle[0].set(xlim=(-0.5, len(x) - 0.5), ylim=(0, 1.05), ylabel="probability")
    name = f"Recovered: {len(where[0])} non-zeros" + ", with 95% intervals" * bars
    top.set(title=name, xlabel="index", xlim=(-0.5, len(x) - 0.5))
    _measurements(bottom, result)
    return figure


def _plot_image(result: xr.Dataset, title: str) -> Figure:
    (x, label), phased = _shown(result.x.values), np.iscomplexobj(result.x)
    figure = new_figure(result, f"{title}: {result.attrs['model']}", 12 + 5 * phased, 5.5)
    first, *second, last = figure.subplots(1, 2 + phased)
    figure.colorbar(first.imshow(x, cmap="gray"), label=label)
    first.set(title="Image", xlabel="column", ylabel="row")
    if phased:
        phase = second[0].imshow(np.angle(result.x, deg=True), cmap="twilight", vmin=-180, vmax=180)
        figure.colorbar(phase, label="degrees")
        second[0].set(title="Phase", xlabel="column")
    _measurements(last, result)
    return figure


def _plot_transition(result: xr.Dataset, title: str) -> Figure:
    success = result.success.sortby("measurements")
    if success.model.dtype.kind in "iuf" and success.sizes["model"] > 2:
        figure = new_figure(result, title, 1 + 5 * success.sizes["solver"], 4.5)
        panels = figure.subplots(1, success.sizes["solver"], squeeze=False)[0]
        for axes, shares in zip(panels, success.sortby("model"), strict=True):
            mesh = axes.pcolormesh(shares.measurements, shares.model, shares, vmin=0, vmax=1)
            axes.set(title=shares.solver.item(), xlabel="measurements", ylabel="sparsity")
        figure.colorbar(mesh, ax=panels, label="share recovered")
        return figure
    figure = new_figure(result, title, 8, 5)
    axes = figure.subplots()
    for by_model in success:
        for shares in by_model:
            axes.plot(
                shares.measurements,
                shares,
                "o-",
                label=as_text(f"{shares.solver.item()}, {shares.model.item()}"),
            )
    axes.set(xlabel="measurements", ylabel="share recovered", ylim=(-0.03, 1.03))
    axes.legend()
    return figure


def plot(result: xr.Dataset, title: str | None = None) -> Figure:
    """Draw the result of `solve`, `solve_image` or `phase_transition`.

    Examples
    --------
    >>> from sparsense.apps.linear import phase_transition
    >>> from sparsense.recovery import Sparse
    >>> figure = plot(phase_transition(50, [10, 30], {k: Sparse(k) for k in (1, 3, 5)}, "omp", trials=2))
    """
    if "success" in result:
        return _plot_transition(result, title or "Phase transition")
    return (_plot_image if "row" in result.dims else _plot_signal)(result, title or "Recovery")
