"""The number of sources, by their evidence: add one or drop one for as long as that lowers the cost."""

from typing import Protocol

import numpy as np

from .evidence import CONVERGED, Fit, Manifold, Snapshots, Start

# The prior odds against each source, as a cost.
PRICE = 2.0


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


def without_weakest(manifold: Manifold, start: Start) -> Start:
    """Weak is a source of little power, or one whose response the others can stand in for."""
    atoms = manifold.atoms(start.parameters)
    gram = atoms.conj().T @ atoms
    own = 1 / np.linalg.inv(gram + 1e-3 * len(atoms) * np.eye(len(gram))).diagonal().real
    keep = np.arange(len(gram)) != np.argmin(start.power * own)
    return start._replace(parameters=start.parameters[keep], power=start.power[keep])


def select(model: SourceModel, starts: list[Start], count: int | None, bound: float = np.inf) -> list[Fit]:
    """All fits that a search from `starts` meets. With a `count`, it goes just one source to either side.

    Fits whose `priced` cost is far above `bound` are left unconverged.
    """
    fits: list[Fit] = []

    def attempt(start: Start) -> Fit:
        size = len(start.power)
        rivals = [priced(fit) for fit in fits if count in (None, fit.size)]
        fits.append(model.fit(start, min([bound, *rivals]) - PRICE * size))
        return fits[-1]

    for start in starts:
        attempt(start)
    reached = np.inf
    while priced(best := best_of(fits, count)) < reached - 10 * CONVERGED:
        reached = priced(best)
        if best.size:
            attempt(without_weakest(model.manifold, best.sources))
        if best_of(fits, count) is not best or best.size >= model.most:
            continue
        for start in model.additions(best):
            more = attempt(start).sources
            fewer = without_weakest(model.manifold, more)
            if best_of(fits, count) is best and not np.array_equal(fewer.parameters, more.parameters[:-1]):
                attempt(fewer)  # the newcomer may replace another
    return fits
