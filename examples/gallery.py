"""The picture in the README: one panel from each application's own plot, on simulated scenes."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sparsense import datasets
from sparsense.apps import deconvolution, doa, linear, mimo, mmtc, ndt, ptychography, rain
from sparsense.recovery import Sparse

frame, talk = datasets.simulate_mmtc(rng=0), datasets.simulate_talkers(rng=0)
sparsities = {k: Sparse(k) for k in range(2, 21, 3)}
results = {
    "seismic": (deconvolution, deconvolution.deconvolve(datasets.simulate_seismic(rng=0).data)),
    "mimo": (mimo, mimo.estimate_channel(datasets.simulate_mimo(rng=0).pilots)),
    "mmtc": (mmtc, mmtc.detect_activity(frame.received, frame.pilots, frame.subcarriers, 1024, 16)),
    "doa": (doa, doa.locate_recording(talk.sound, talk.position, 16000)),
    "ndt": (ndt, ndt.inspect(datasets.simulate_weld(rng=0).data)),
    "rain": (rain, rain.track(datasets.simulate_rain(rng=0))),
    "ptycho": (ptychography, ptychography.reconstruct(datasets.simulate_ptychography(rng=0))),
    "recover": (linear, linear.phase_transition(100, range(10, 81, 10), sparsities, "htp", trials=10, rng=0)),
}
PANELS = {"seismic": 1, "ndt": 1, "ptycho": 1}

gallery = Figure(figsize=(16, 8.4), layout="constrained")
for cell, (name, (app, result)) in zip(gallery.subplots(2, 4).flat, results.items(), strict=True):
    figure = app.plot(result, "")
    panel = figure.axes[PANELS.get(name, 0)]
    figure.set_layout_engine("none")
    for other in [*figure.axes, *figure.texts, *figure.legends, *filter(None, [panel.get_legend()])]:
        other.set_visible(other is panel)
    for inset in panel.child_axes:
        inset.set_visible(False)
    panel.set_title("")
    figure.set_size_inches(5, 4.8)
    panel.set_position([0.17, 0.12, 0.78, 0.86])
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    cell.imshow(np.asarray(canvas.buffer_rgba()))
    cell.set_title(f"sparsense {name}", family="monospace", weight="bold")
    cell.axis("off")
gallery.savefig("gallery.png", dpi=90)
