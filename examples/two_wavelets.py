"""Separate slow, flat events from fast, dipping ones by deconvolving with two wavelets at once."""

import numpy as np

from sparsense.apps.deconvolution import deconvolve, event_table, plot
from sparsense.datasets import ricker
from sparsense.operators import Convolution

dt, trace = 0.004, np.arange(120)
flat, dipping = np.zeros((2, 300, 120))
flat[[60, 150, 240]] = 1
dipping[40 + trace, trace] = dipping[280 - trace, trace] = -0.8
data = Convolution(ricker(12, dt), 300) @ flat + Convolution(ricker(40, dt), 300) @ dipping
data += 0.08 * np.random.default_rng(0).standard_normal(data.shape)

result = deconvolve(data.T, dt=dt, wavelet=["ricker:12", "ricker:40"])
print(event_table(result).to_string(index=False))
plot(result, "Two wavelets").savefig("two_wavelets.png")
