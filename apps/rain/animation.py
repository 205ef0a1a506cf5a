"""The rain areas as an animated GIF."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from sparsense.datasets.formats.files import PathLike, writing
from sparsense.operators.checks import Array

from ..common.plotting import new_figure
from .maps import as_map, minute, motion_arrows, unwrapped

# Steps are joined until there are at most so many frames, each shown for so many milliseconds.
MOST_FRAMES, FRAME_TIME = 120, 250
# A dot is largest at so many mm/h.
HEAVIEST = 20.0
# Only so many tracks in a frame, the rainiest, get a number and an arrow.
LABELLED = 12
PALETTE = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)  # without its grey


def _frame_steps(area: Array) -> list[Array]:
    """The steps of each frame. Those without a track are passed over, unless there is no track at all."""
    active = area.any(axis=0) | (not area.any())
    size = 1
    while len(first := np.unique(np.flatnonzero(active) // size) * size) > MOST_FRAMES:
        size += 1 + size // 4
    return [np.arange(step, min(step + size, area.shape[1])) for step in first]


def _frames(result: xr.Dataset, title: str) -> Iterator[Image.Image]:
    figure = new_figure(result, title, 8, 7.5)
    figure.set_dpi(90)
    canvas, axes = FigureCanvasAgg(figure), figure.subplots()
    lon, lat = unwrapped(result, result.lon.values), result.lat.values
    largest = np.clip(1e5 / len(lon), 60, 500)
    axes.plot(lon, lat, ".", color="0.8", markersize=3)
    as_map(axes, result)
    for rate in (1, 5, HEAVIEST):
        axes.scatter([], [], largest * np.sqrt(rate / HEAVIEST), "0.6", label=f"{rate:g} mm/h")
    axes.legend(loc="lower right", ncols=3, fontsize="small", title="a colour for each track, grey for none")
    axes.set_title(" ")
    canvas.draw()
    figure.set_layout_engine("none")  # so that the frames do not jitter
    axes.set_autoscale_on(False)
    still = set(axes.get_children())
    for steps in _frame_steps(result.area.values):
        rain = np.nan_to_num(result.rain.values[:, steps])
        wet, rate = rain.any(axis=1), rain.mean(axis=1) * 3600 / result.step
        area = result.area.values[np.arange(len(rain)), steps[rain.argmax(axis=1)]] * wet
        colours = np.where(area[:, None] > 0, PALETTE[area % len(PALETTE)], (0.6, 0.6, 0.6, 1))
        sizes = largest * np.sqrt(np.minimum(rate / HEAVIEST, 1))
        axes.scatter(lon[wet], lat[wet], sizes[wet], colours[wet], linewidths=0, alpha=0.8, zorder=3)
        totals = np.bincount(area, rate * (area > 0))
        numbers = np.argsort(-totals)[: min(LABELLED, np.count_nonzero(totals))]
        x, y = (np.bincount(area, rate * values)[numbers] / totals[numbers] for values in (lon, lat))
        motion_arrows(axes, result, numbers - 1, x, y, PALETTE[numbers % len(PALETTE)])
        for number, *place in zip(numbers, x, y, strict=True):
            axes.annotate(str(number), tuple(place), weight="bold", ha="right", va="top", zorder=5)
        minutes = len(steps) * result.step / 60
        axes.set_title(f"{minutes:g} min up to {minute(result.time.values[steps[-1]])} UTC")
        canvas.draw()
        yield (
            Image.fromarray(np.asarray(canvas.buffer_rgba()))
            .convert("RGB")
            .quantize(method=Image.Quantize.MAXCOVERAGE)
        )
        for artist in set(axes.get_children()) - still:
            artist.remove()


def animate(result: xr.Dataset, path: PathLike, title: str = "Rain areas") -> None:
    """Write the areas of a result of `track` as an animated GIF, with their motion and a scale bar.

    Dry spells are passed over, and a long record has several steps in a frame.

    Examples
    --------
    >>> import tempfile
    >>> from sparsense.apps.rain import track
    >>> from sparsense.datasets import simulate_rain
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     animate(track(simulate_rain(200, 6, storms=1, rng=0)), f"{folder}/rain.gif")
    """
    frames = _frames(result, title)
    with writing(path) as temporary:
        next(frames).save(temporary, "GIF", save_all=True, append_images=frames, duration=FRAME_TIME, loop=0)
