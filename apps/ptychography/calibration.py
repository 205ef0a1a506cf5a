"""A scan's orientation and its first probe: candidates from the data, tried on left-out frames."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array, as_choice, as_finite, as_positive
from sparsense.operators.notices import concern, note
from sparsense.recovery.phase.ptychography.counts import deviance, expected_deviance
from sparsense.recovery.phase.ptychography.orientation import Orientation, from_curl, from_shadows
from sparsense.recovery.phase.ptychography.solver import Solver, Steps

from .guess import defocus_of, defocused, first_state, guess_probe, pinholes
from .setup import Setup, oriented

# What each flip is, as a mirror of the columns and a rotation.
FLIPS = {
    "none": Orientation(),
    "columns": Orientation(True),
    "rows": Orientation(True, 180.0),
    "swap": Orientation(True, -90.0),
}
# Widths of a probe that are tried, as shares of the window, each converging and diverging.
WIDTHS = (0.06, 0.15, 0.3, 0.5)
TRIAL_FRAMES, FEW_FRAMES, TRIAL_SWEEPS = 64, 8, 6
# So many of the best probes get a longer trial.
FINALISTS, FINAL_SWEEPS = 2, 20
# The frames of a trial are thinned to about so many pixels apart.
SPARSEST = 3.5
# A pupil's defocus is searched for on so many frames, from these phases at its edge, before its sweeps.
BRIGHTEST, EDGE_PHASES, PUPIL_SWEEPS = 21, np.arange(-6.0, 7, 1.5), 10
# The position correction follows a rotation of under so many degrees.
FOLLOWED = 3.0
# The stated orientation stands, unless another leaves under this share of its excess deviance.
BETTER = 0.85


class Trial(NamedTuple):
    deviance: float  # beyond that of counting
    orientation: Orientation
    probe: Array


def stated_orientation(rotate: float | None, flip: str | None) -> Orientation | None:
    if rotate is None and flip is None:
        return None
    flipped = FLIPS[as_choice(flip or "none", "flip", FLIPS)]
    return flipped._replace(degrees=flipped.degrees + as_finite(rotate or 0.0, "rotate"))


def _differs(one: Orientation, other: Orientation) -> bool:
    return one.mirrored != other.mirrored or abs((one.degrees - other.degrees + 90) % 180 - 90) > FOLLOWED


def _report(found: Orientation) -> None:
    options = f"--flip {'columns' if found.mirrored else 'none'} --rotate {found.degrees:.1f}"
    if not found.mirrored and abs(found.degrees) < 45:
        note(f"the frames show the scan turned, as by {options}, and it was taken so")
        return
    concern(
        f"the frames show the scan mirrored or turned, and it was taken as {options}; 180 degrees more fit "
        "as well, with the object inverted and its phase negated, so pass the right one of the two"
    )


def find_pupil(setup: Setup, solver: Solver) -> Array:
    """A search for the defocus, then updates from one frame at a time, brightest first.

    Those (EPRY; Ou, Zheng and Yang, 2014) follow a strong aberration, which batches do not, but leave a
    worse image.
    """
    from scipy import optimize

    single = copy(solver)
    single.batch = 1
    order = setup.usable[np.argsort(-solver.energy[setup.usable], kind="stable")]

    def misfit(edge_phase: float) -> float:
        trial = first_state(setup, guess_probe(setup, edge_phase))
        return [single.sweep(trial, order[:BRIGHTEST], Steps(1.0, 0.0)) for _ in range(3)][-1]

    nearest = min(EDGE_PHASES, key=misfit)
    step = EDGE_PHASES[1] - EDGE_PHASES[0]
    found = optimize.minimize_scalar(misfit, bounds=(nearest - step, nearest + step), options={"xatol": 0.1})
    state = first_state(setup, guess_probe(setup, found.x))
    for turn in range(PUPIL_SWEEPS):
        single.sweep(state, order, Steps(1.0, float(turn > 0)))
    return state.probe


class _Trials:
    """Short reconstructions of the middle of a scan.

    A narrow probe fits each frame by itself, and a blank object is as good on any frame. So they are judged
    on frames that they did not see, and on as many that they did.
    """

    def __init__(self, setup: Setup, solver: Solver, middle: Array, rng: np.random.Generator) -> None:
        self.setup, self.solver, self.middle = setup, solver, middle
        unseen = middle[: len(middle) // 2 + 1 : 4]
        seen = np.setdiff1d(middle, unseen) if len(middle) > FEW_FRAMES else middle
        self.judged = np.append(unseen, middle[1::4][: len(unseen)])
        self.orders = [rng.permutation(seen) for _ in range(FINAL_SWEEPS)]
        measured = solver.amplitudes[self.judged]
        self.noise = expected_deviance(
            measured, np.broadcast_to(setup.mean.ravel(), measured.shape), setup.photon
        )
        self.done: dict[tuple[Orientation, int, int], Trial] = {}

    def one(self, orientation: Orientation, probe: Array, sweeps: int) -> Trial:
        key = orientation, id(probe), sweeps  # the trial keeps its probe alive
        if key not in self.done:
            self.done[key] = self._run(orientation, probe, sweeps)
        return self.done[key]

    def _run(self, orientation: Orientation, probe: Array, sweeps: int) -> Trial:
        state = first_state(oriented(self.setup, orientation, self.middle), probe)
        for turn, order in enumerate(self.orders[:sweeps]):
            step = 1.0 if turn < 0.75 * sweeps else 0.5
            self.solver.sweep(
                state, order, Steps(step, step * (turn > 0) * (0.5 if turn < TRIAL_SWEEPS else 1))
            )
        model = self.solver.intensities(state, self.judged)
        loss = deviance(self.solver.amplitudes[self.judged], model, self.setup.photon)
        return Trial(loss - self.noise, orientation, probe)

    def ranked(
        self, orientations: Sequence[Orientation], probes: Sequence[Array], sweeps: int = TRIAL_SWEEPS
    ) -> list[Trial]:
        trials = [self.one(orientation, probe, sweeps) for orientation in orientations for probe in probes]
        return sorted(trials, key=lambda trial: trial.deviance)

    def best(self, orientation: Orientation, probes: Sequence[Array]) -> Trial:
        """The first of the `probes` always gets the longer trial, since a focus is slow to show its worth."""
        leaders = [trial.probe for trial in self.ranked([orientation], probes[1:])[:FINALISTS]]
        return self.ranked([orientation], [probes[0], *leaders], FINAL_SWEEPS)[0]


def _probes(setup: Setup) -> list[Array]:
    """In focus, out of focus to either side, and pinholes."""
    widths = [share * float(np.min(setup.mean.shape * setup.pixel)) for share in WIDTHS]
    if (diameter := setup.about.get("probe_diameter")) is not None:
        widths.append(min(2 * widths[-1], as_positive(diameter, "probe_diameter")))
    lenses = [defocused(setup, defocus_of(setup, width)) for width in (0, *widths, *np.negative(widths))]
    return lenses + pinholes(setup)


def _central(setup: Setup) -> Array:
    """The frames by their distance from the middle. Of a dense scan only some, so that they span more."""
    position = setup.position[setup.usable] / setup.pixel
    nearest = setup.usable[np.argsort(np.linalg.norm(position - np.median(position, axis=0), axis=1))]
    area = np.prod(np.ptp(position, axis=0)) / len(position)
    stride = min(SPARSEST**2 / max(area, 1e-9), len(nearest) / TRIAL_FRAMES)
    return nearest[:: max(1, int(stride))]


def _rivals(setup: Setup, frames: Array) -> tuple[Orientation, list[Orientation], float]:
    """The orientation by the shadows of these `frames`, those by their centres of mass, and the defocus."""
    measured, position = setup.amplitudes[frames], setup.position[frames]
    intensities = np.where(measured < 0, setup.mean, measured**2)
    by_shadows, defocus = from_shadows(intensities, setup.mean, position, setup.pixel)
    return by_shadows, from_curl(intensities, position, setup.pixel), defocus


def calibrate(
    setup: Setup, solver: Solver, given: Array | None, stated: Orientation | None, rng: np.random.Generator
) -> tuple[Setup, Array]:
    """The scan as it lies and its first probe. A `given` probe and a `stated` orientation are kept."""
    if given is not None and stated is not None:
        return oriented(setup, stated), given
    start, central = stated or Orientation(), _central(setup)
    trials = _Trials(setup, solver, central[:TRIAL_FRAMES], rng)
    probes = _probes(setup) if given is None else [given]
    if len(central) <= FEW_FRAMES:
        return oriented(setup, start), trials.best(start, probes).probe
    by_shadows, by_curl, defocus = _rivals(setup, central[: 2 * TRIAL_FRAMES])
    if given is None:
        probes += [defocused(setup, -defocus), defocused(setup, defocus)]
    chosen = trials.best(start, probes)
    rivals = [one for one in (by_shadows, *by_curl) if stated is None and _differs(one, start)]
    if given is not None:  # it belongs to one of two orientations 180 degrees apart
        rivals += [one._replace(degrees=one.degrees + 180) for one in rivals]
    if rivals:
        # The shadows tell the orientation better than the defocus, so theirs is tried with every probe. For
        # the others, the focus, a pinhole, that defocus and the best so far with its twin stand for all.
        twin = fft.ifft2(fft.fft2(chosen.probe).conj())
        few = probes if given is not None else [probes[0], probes[-3], probes[-1], chosen.probe, twin]
        leaders = [trials.ranked([one], probes if one is by_shadows else few)[0] for one in rivals]
        longer = [trials.one(leader.orientation, leader.probe, FINAL_SWEEPS) for leader in leaders]
        rival = min(longer, key=lambda trial: trial.deviance)
        rival = min(rival, trials.best(rival.orientation, probes), key=lambda trial: trial.deviance)
        if rival.deviance < chosen.deviance - (1 - BETTER) * abs(chosen.deviance):
            chosen = rival
            _report(chosen.orientation)
    return oriented(setup, chosen.orientation), chosen.probe
