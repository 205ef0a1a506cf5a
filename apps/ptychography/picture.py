"""The picture of a reconstruction."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure

from sparsense.operators.checks import Array
from sparsense.recovery.phase.ptychography.gauge import well_lit

from ..common.plotting import edges, new_figure
from ..common.sheets import draws_stacks

SHOWN_MODES = 3


def _show(axes: Axes, image: Array, y: Array, x: Array, title: str, **style: Any) -> Any:
    axes.set_title(title)
    return axes.imshow(image, extent=(*edges(x), *edges(y)[::-1]), **style)


def _draw_rings(axes: Axes, result: xr.Dataset) -> None:
    frequency = result.frequency.values * 1e-6
    axes.plot(frequency, result.ring_correlation, label="odd and even frames")
    axes.plot(frequency, result.ring_threshold, "k:", label="half a bit")
    axes.set(title="Fourier ring correlation", xlabel="frequency (1/\u00b5m)", ylim=(0, 1.05))
    axes.legend()


@draws_stacks("object", 2)
def plot(result: xr.Dataset, title: str = "Ptychography") -> Figure:
    """Draw the amplitude and the phase of the object where it is lit, the probe, and the error.

    Examples
    --------
    >>> from sparsense.apps.ptychography import reconstruct
    >>> from sparsense.datasets import simulate_ptychography
    >>> figure = plot(reconstruct(simulate_ptychography(frames=16, size=32, rng=0), iterations=2))
    """
    errors, fourier = result.amplitude_error, result.attrs["geometry"] == "fourier"
    figure = new_figure(
        result, f"{title} ({result.attrs['geometry']}): amplitude error {float(errors[-1]):.3g}", 16, 7
    )
    rings = "ring_correlation" in result
    panels = figure.subplot_mosaic("apb;ape" + ";apr" * rings, width_ratios=[3, 3, 2])
    if rings:
        _draw_rings(panels["r"], result)
    lit = well_lit(result.illumination.values)
    rows, columns = (slice(*(np.flatnonzero(lit.any(axis=axis))[[0, -1]] + [0, 1])) for axis in (1, 0))
    image, lit = result.object.values[rows, columns], lit[rows, columns]
    y, x = ((axis - axis[0]) * 1e6 for axis in (result.y.values[rows], result.x.values[columns]))
    phase = np.angle(image * np.exp(-1j * np.angle(image[lit].sum())))
    for key, values, name in (("a", np.abs(image), "Amplitude"), ("p", phase, "Phase (rad)")):
        low, high = np.quantile(values[lit], [0.005, 0.995])
        shown = _show(
            panels[key], np.ma.array(values, mask=~lit), y, x, name, cmap="gray", vmin=low, vmax=high
        )
        figure.colorbar(shown, location="bottom", pad=0.02, aspect=40)
        panels[key].set(xlabel="x (\u00b5m)", ylabel="y (\u00b5m)")

    probe = result.probe.values
    power = np.sum(np.abs(probe) ** 2, axis=(1, 2), dtype=float)
    modes = np.hstack([mode / (np.abs(mode).max() or 1) for mode in probe[:SHOWN_MODES]])
    panels["b"].imshow(
        hsv_to_rgb(
            np.dstack(
                [np.angle(modes) / (2 * np.pi) % 1, np.full(modes.shape, 0.75), np.abs(modes).clip(0, 1)]
            )
        )
    )
    shares = (
        " (" + ", ".join(f"{share:.0%}" for share in power[:SHOWN_MODES] / power.sum()) + ")"
        if len(probe) > 1
        else ""
    )
    panels["b"].set(title=f"{'Pupil' if fourier else 'Probe'}{shares}; hue is phase", xlabel="pixel")
    panels["e"].semilogy(errors.iteration, errors, ".-")
    panels["e"].set(title="Amplitude error", xlabel="sweep")
    panels["e"].locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure
