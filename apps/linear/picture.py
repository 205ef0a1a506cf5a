"""Pictures of a recovered signal and of a phase transition."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..common.plotting import as_text, new_figure


def _plot_signal(result: xr.Dataset, title: str) -> Figure:
    figure = new_figure(result, f"{title}: {result.attrs['model']}, {result.attrs['method']}", 12, 7)
    top, bottom = figure.subplots(2)
    x, fit, residual = (result[name].values for name in ("x", "fit", "residual"))
    shown = np.abs if np.iscomplexobj(x) else np.real
    label = "magnitude" if np.iscomplexobj(x) else "value"
    if x.ndim == 1:
        support = np.flatnonzero(x)
        top.vlines(support, 0, shown(x[support]))
        top.plot(support, shown(x[support]), ".")
        top.axhline(0, color="0.5", linewidth=0.5)
        top.set(xlim=(-0.5, len(x) - 0.5), ylabel=label)
    else:
        index, signal = np.nonzero(x)
        dots = top.scatter(index, signal, 8, shown(x[index, signal]), marker="s")
        figure.colorbar(dots, label=label)
        top.set(xlim=(-0.5, len(x) - 0.5), ylabel="signal")
        fit, residual = fit[:, 0], residual[:, 0]
    top.set(title=f"Recovered: {np.count_nonzero(x)} non-zeros", xlabel="index")
    bottom.plot(shown(fit + residual), color="0.6", linewidth=0.8, label="data")
    bottom.plot(shown(residual), color="C3", linewidth=0.8, label="residual")
    which = "" if x.ndim == 1 else " of the first signal"
    name = f"Measurements{which} (relative residual {result.attrs['relative_residual']:.3g})"
    bottom.set(title=name, xlabel="measurement", ylabel=label)
    bottom.legend()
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
    """Draw the result of `solve` or of `phase_transition`.

    Examples
    --------
    >>> from sparsense.apps.linear import phase_transition
    >>> from sparsense.recovery import Sparse
    >>> figure = plot(phase_transition(50, [10, 30], {k: Sparse(k) for k in (1, 3, 5)}, "omp", trials=2))
    """
    if "success" in result:
        return _plot_transition(result, title or "Phase transition")
    return _plot_signal(result, title or "Recovery")
