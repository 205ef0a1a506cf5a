"""`recover_image`: projected shrinkage with a falling threshold, stopped by measurements left out."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators import Dense, Operator
from sparsense.operators.base import energy
from sparsense.operators.checks import Array, InputError, answer_type, as_array, as_shape
from sparsense.operators.real import from_pairs, to_pairs

from ..arguments import as_plain
from ..bayes.linear import row_gain
from ..pursuit.outliers import GROSS, gross, tell_outliers
from ..result import Result, announced
from .prior import shrink

# This share of the measurements is left out, but no more than so many; none of fewer than the last.
LEFT_OUT, MOST_LEFT_OUT, LEAST_ROWS = 0.08, 3000, 20
# The threshold falls by this factor a step, for at most so many steps, which takes it to 1e-5 of the start.
FALL, STEPS = 0.94, 186
# The search ends after so many steps in which the error has not fallen by this share.
PATIENCE, GAIN = 16, 0.01
# A row that is left out counts for less if its error has over so many times the median's energy.
EVEN = 10
# With all measurements, the threshold comes down again over so many steps, and then stays for as many.
AGAIN = 12
MOMENTUM = 0.8
# Where the rows are not orthogonal, so many steps of conjugate gradients stand in for the projection.
CG_STEPS = 4
# The image is doubtful if it misses this share of the energy of what was left out.
UNEXPLAINED = 1 / 3
# Outliers are set aside if that lowers the error on what was left out to this share.
WORTH_DROPPING = 0.5


@dataclass(frozen=True)
class Measurements:
    A: Operator
    y: Array  # (rows, 1)
    shape: tuple[int, ...]
    gain: float | None  # if ``A A^H`` is that number
    paired: bool
    nonnegative: bool

    def residual(self, image: Array) -> Array:
        column = image.reshape(-1, 1)
        return self.y - self.A._matmat(to_pairs(column) if self.paired else column)

    def correction(self, residual: Array, used: Array) -> Array:
        """The least change of an image that explains its `residual` in the rows `used`, or nearly."""
        residual = residual * used
        change = direction = gradient = self.A._rmatmat(residual) / (self.gain or 1)
        for step in range(0 if self.gain else CG_STEPS):
            moved, slope = self.A._matmat(direction) * used, energy(gradient)
            length = slope / (energy(moved) or 1)
            change = length * direction + (change if step else 0)
            if step < CG_STEPS - 1:
                residual = residual - length * moved
                gradient = self.A._rmatmat(residual)
                direction = gradient + energy(gradient) / (slope or 1) * direction
        return (from_pairs(change) if self.paired else change).reshape(self.shape)

    def descend(
        self, image: Array, thresholds: Iterable[float], used: Array
    ) -> Iterator[tuple[Array, Array]]:
        """FISTA with a fixed momentum. Yields each image with its residual."""
        residual = self.residual(image)
        ahead, unexplained = image, residual
        for threshold in thresholds:
            found = shrink((ahead + self.correction(unexplained, used)).astype(image.dtype), threshold)
            found = np.maximum(found, 0) if self.nonnegative else found
            left = self.residual(found)
            yield found, left
            ahead, unexplained = found + MOMENTUM * (found - image), left + MOMENTUM * (left - residual)
            image, residual = found, left


class Stop(NamedTuple):
    missed: Array  # the energy by which each row that was left out is mispredicted
    threshold: float
    image: Array  # the last one
    residual: Array  # near the threshold
    steps: int


def _best_stop(data: Measurements, used: Array, left_out: Array) -> Stop:
    is_complex = data.paired or "c" in (data.A.dtype.kind, data.y.dtype.kind)
    first = data.correction(data.y, used).astype(np.complex64 if is_complex else np.float32)
    start = math.sqrt(energy(first) / min(used.sum(), first.size)) / 2 or 1.0
    thresholds = (start * FALL ** np.arange(STEPS)).tolist()
    missed = np.zeros((STEPS, len(left_out)))
    for step, (image, residual) in enumerate(data.descend(0 * first, thresholds, used)):  # noqa: B007
        missed[step] = recent = np.abs(residual[left_out, 0]) ** 2
        # Rows differ much in size, as in Fourier data. These weights let no few of them decide.
        errors = (
            missed[: step + 1] @ (1 / (recent + EVEN * np.median(recent) + 1e-30))
            if len(left_out)
            else -np.arange(step + 1.0)
        )
        if errors[step] < errors[:step].min(initial=math.inf):
            best_residual = residual
        if step >= PATIENCE and errors[-PATIENCE:].min() > errors[:-PATIENCE].min() - GAIN * abs(
            errors[step]
        ):
            break
    best = int(np.argmin(errors))
    return Stop(missed[best], thresholds[best], image, best_residual, step + 1)


def _left_out(y: Array, rng: np.random.Generator) -> Array:
    """Random rows; but none of the largest, such as the mean in Fourier data, which nothing predicts."""
    ordinary = np.argsort(np.abs(y[:, 0]), kind="stable")[: len(y) - math.ceil(len(y) / 200)]
    count = min(MOST_LEFT_OUT, max(5, round(LEFT_OUT * len(y)))) * (len(y) >= LEAST_ROWS)
    return rng.choice(np.sort(ordinary), count, replace=False)


def recover_image(
    A: Any, y: ArrayLike, shape: Any, *, nonnegative: bool = False, real: bool = False, rng: Any = None
) -> Result:
    """Find the image of this `shape` that gave ``y = A x``, noisy or not.

    The prior is the sparsity of undecimated Haar wavelets, with their neighbours and parents. Its strength
    is chosen, and the answer checked, on 8% of the measurements, which are then used too.

    Parameters
    ----------
    A : array, sparse matrix or operator of shape (m, pixels)
        It takes the image flattened in C order.
    y : array of shape (m,), or of a PyLops operator's `dimsd`
    shape : tuple of int
        With any number of axes.
    nonnegative, real : bool
        What the image is known to be. Otherwise it is complex if A or y is.
    rng : seed or Generator, optional
        For choosing what is left out. The default is a fixed seed.

    Returns
    -------
    Result
        `x` has the `shape`, and is exact to single precision at best. `info` has the ``"threshold"``, the
        ``"held_out_error"`` relative to what a flat image leaves, and any ``"outliers"`` that were set aside.

    Examples
    --------
    >>> from sparsense.operators import RandomTransform
    >>> square, A = np.pad(np.ones((12, 12)), 10), RandomTransform((32, 32), 300, rng=0)
    >>> np.allclose(recover_image(A, A @ square.ravel(), (32, 32)).x, square, atol=0.01)
    True
    """
    plain, shape = as_plain(A, y, real or nonnegative, (1,)), as_shape(shape, "shape")
    operator, rows = plain.operator, len(plain.data)
    if math.prod(shape) != plain.size or plain.size == 1:
        raise InputError(
            f"shape is {shape}, but A takes {plain.size} pixels; make them match, with more than one"
        )
    if isinstance(operator, Dense):
        as_array(operator.matrix, "A")
    # Single precision needs the image near 1, whatever the scales of A and y.
    unit = float(np.abs(plain.data).max()) or 1.0
    back = operator._rmatmat(plain.data[:, None] / unit)
    unit *= float(np.abs(back).max() * energy(back) / (energy(operator._matmat(back)) or 1)) or 1.0
    values = plain.data[:, None].astype(np.result_type(plain.data, np.float64)) / unit
    data = Measurements(operator, values, shape, row_gain(operator), plain.paired_in, bool(nonnegative))
    left_out, sound = (
        _left_out(values, np.random.default_rng(0 if rng is None else rng)),
        np.ones((rows, 1), bool),
    )
    used = sound.copy()
    used[left_out] = False
    stop, info = _best_stop(data, used, left_out), dict[str, Any]()
    if len(left_out) and len(outliers := gross(np.abs(stop.residual * used)[:, 0])):
        used[outliers] = False
        if np.median((other := _best_stop(data, used, left_out)).missed) < WORTH_DROPPING * np.median(
            stop.missed
        ):
            stop, info["outliers"] = (
                other,
                np.intersect1d(
                    outliers, gross(np.abs(other.residual[:, 0]), GROSS * np.median(other.missed) ** 0.5)
                ),
            )
            sound[info["outliers"]] = False
    again = (stop.threshold / FALL ** np.arange(AGAIN, -AGAIN, -1).clip(0)).tolist()
    image, residual = deque(data.descend(stop.image, again, sound), 1)[0]

    check, concerns = "", tuple[str, ...]()
    missed, left_out = stop.missed[sound[left_out, 0]], left_out[sound[left_out, 0]]
    if len(left_out) and values.any():
        flat = energy(data.residual(np.full(shape, image.mean()))[left_out])
        share = float(missed.sum() / max(flat, 1e-8 * energy(values[left_out]), 1e-300))
        info["held_out_error"] = math.sqrt(share)
        check = f"{len(left_out)} measurements that were left out are predicted to {math.sqrt(share):.1%}"
        advice = "the image may show what the prior likes; take more measurements, or less noisy ones"
        concerns = (f"{check}, so {advice}",) * (share > UNEXPLAINED)
    dtype = answer_type(image.dtype, answer_type(operator.dtype, plain.data.dtype))
    x = (image.astype(np.result_type(image, np.float64)) * unit).astype(dtype)
    info |= {"threshold": stop.threshold * unit}
    info |= {"outliers": np.unique(info["outliers"] // (1 + plain.paired_out))} if "outliers" in info else {}
    tell_outliers(info.get("outliers", ()))
    misfit, reason = math.sqrt(energy(residual * sound)) * unit, "least error on what was left out"
    return announced(
        Result(
            x, misfit, stop.steps + len(again), True, reason, "image", info, plain.concerns + concerns, check
        )
    )
