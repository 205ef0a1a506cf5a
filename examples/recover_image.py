"""Recover a 128 x 128 image from 5,000 random measurements: by the image prior, and by a wavelet tree."""

import numpy as np
import pywt
from matplotlib.figure import Figure

from sparsense.operators import RandomTransform, WaveletSynthesis
from sparsense.recovery import WaveletTree, recover, recover_image

image = pywt.data.camera().reshape(128, 4, 128, 4).mean(axis=(1, 3))
A, W = RandomTransform(image.shape, 5000, rng=0), WaveletSynthesis(image.shape, "db4")
y = A @ image.ravel()

estimates = {
    "recover_image": recover_image(A, y, image.shape).x,
    "WaveletTree": (W @ recover(A @ W, y, WaveletTree(W, 1200), "htp").x).reshape(image.shape),
}
pictures = {"Original": image}
for name, estimate in estimates.items():
    pictures[f"{name}: {10 * np.log10(255**2 / np.mean((estimate - image) ** 2)):.1f} dB"] = estimate

figure = Figure((12, 4.3), layout="constrained")
for axes, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(picture, cmap="gray", vmin=0, vmax=255)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("recover_image.png")
