"""A structured prior on the object: its wavelet coefficients follow a model of the engine."""

import numpy as np

from sparsense.operators import WaveletSynthesis
from sparsense.operators.checks import Array

from ...models import Block, Model, Sparse, WaveletTree

PRIORS = ("none", "sparse", "block", "tree")
WAVELET, LEVELS = "haar", 4
# The model keeps as many coefficients as exceed this many deviations of the noise.
THRESHOLD = 3.0
# The projections of so many shifted copies are averaged, which hides the grid of the wavelets.
SHIFTS = 4


class Prior:
    def __init__(self, name: str, shape: tuple[int, int]) -> None:
        self.name, self.W = name, WaveletSynthesis(shape, WAVELET, min(LEVELS, min(shape).bit_length() - 2))
        self.model: Model = WaveletTree(self.W, exact=False) if name == "tree" else Sparse()
        if name == "block":  # the four children of a coefficient stand or fall together
            self.model = Block(labels=WaveletTree(self.W).parent + 1)
        self.coarse = int(np.prod(self.W.shapes[0]))

    def apply(self, image: Array, lit: Array, rng: np.random.Generator) -> Array:
        """The mean projection of `image`. The noise is measured where it is `lit`.

        It is taken from the second level of details: few photons reach the frequencies of the finest.
        """
        total = np.zeros_like(image)
        fine, second = lit[::2, ::2].size, lit[::4, ::4].ravel()
        for shift in rng.integers(2**LEVELS, size=(SHIFTS, 2)):
            coefficients = self.W.analyze(np.roll(image, shift, (0, 1)))
            energy = np.abs(coefficients).astype(np.float64) ** 2
            details = energy[-3 * (fine + second.size) : -3 * fine].reshape(3, -1)
            noise = np.median(details[:, second]) / np.log(2)
            energy[: self.coarse] = 2 * energy.max()
            count = int(np.sum(energy > THRESHOLD**2 * noise))
            support = self.model.with_counts(
                (max(1, (count - self.coarse) // 3 + 1) if self.name == "block" else count,)
            ).select(energy)
            kept = np.zeros_like(coefficients)
            kept[support] = coefficients[support]
            total += np.roll((self.W @ kept).reshape(image.shape), -shift, (0, 1))
        return total / SHIFTS
