"""The number of sources, by their evidence: add one or drop one for as long as that lowers the cost."""

from typing import Protocol

import numpy as np

from .evidence import CONVERGED, HOPELESS, Fit, Manifold, Snapshots, Start, is_hopeless
from .fitting import JITTER, RESOLUTION

# The prior odds against each source, as a cost. From -1 to 1, as many scenes come out right.
PRICE = 1.0


class SourceModel(Protocol):
    manifold: Manifold
    most: int  # sources that it can determine

    def with_data(self, data: Snapshots) -> "SourceModel": ...

    def fit(self, start: Start, bound: float = np.inf) -> Fit: ...

    def additions(self, fit: Fit) -> list[Start]: ...


def priced(fit: Fit) -> float:
    return fit.cost + PRICE * fit.size


def best_of(fits: list[Fit], count: int | None) -> Fit:
    return min((fit for fit in fits if count in (None, fit.size)), key=priced)


def without_weakest(manifold: Manifold, start: Start) -> list[Start]:
    """`start` less the source that the others stand in for best; and less the next if the gains may."""
    atoms, power = manifold.atoms(start.parameters), np.maximum(start.power, RESOLUTION)
    ridge = start.noise / power + JITTER * len(atoms)
    own = 1 / np.linalg.inv(atoms.conj().T @ atoms + np.diag(ridge)).diagonal().real - ridge
    weakest = [int(np.argmin(power * own))]
    others = np.where(np.arange(len(power)) == weakest[0], np.inf, power)
    if start.gains.any() and others.min() < power.max() / 4:
        weakest.append(int(np.argmin(others)))
    return [
        start._replace(parameters=np.delete(start.parameters, k, 0), power=np.delete(power, k))
        for k in weakest
    ]


def select(model: SourceModel, starts: list[Start], count: int | None, bound: float = np.inf) -> list[Fit]:
    """All fits that a search from `starts` meets. With a `count`, it goes just one source to either side.

    Fits whose `priced` cost is far above `bound` are left unconverged.
    """
    fits: list[Fit] = []
    shrunk: list[Fit] = []

    def attempt(start: Start) -> Fit:
        size = len(start.power)
        rivals = [priced(fit) for fit in fits if count in (None, fit.size)]
        fits.append(model.fit(start, min([bound, *rivals]) - PRICE * size))
        return fits[-1]

    def shrink(fit: Fit) -> None:
        """Several sources may stand in for the noise together, so this goes on past a slight rise."""
        while fit.size and not any(fit is other for other in shrunk):
            shrunk.append(fit)
            fit = min(map(attempt, without_weakest(model.manifold, fit.sources)), key=priced)
            if count is not None or priced(fit) > priced(best_of(fits, None)) + HOPELESS:
                break

    def grow(fit: Fit) -> None:
        for start in model.additions(fit):
            more = attempt(start).sources
            fewer = without_weakest(model.manifold, more)[0]
            if best_of(fits, count) is fit and not np.array_equal(fewer.parameters, more.parameters[:-1]):
                attempt(fewer)  # the newcomer may replace another

    for start in starts:
        attempt(start)
    reached = np.inf
    while priced(best := best_of(fits, count)) < reached - 10 * CONVERGED:
        if is_hopeless(priced(best), min(reached - priced(best), HOPELESS * (1 + best.size / 3)), bound):
            break
        reached = priced(best)
        shrink(best)
        if best_of(fits, count) is best and best.size < model.most:
            grow(best)
    return fits
