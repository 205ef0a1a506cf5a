"""`detect_activity`: which users sent their pilots, and through which channels."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.datasets.simulators.radio import delay_matrix
from sparsense.operators import KhatriRao
from sparsense.operators.base import Scaled, energy
from sparsense.operators.checks import Array, InputError, as_array, as_choice, as_count, as_positive
from sparsense.operators.notices import concern
from sparsense.recovery import Hierarchical, Joint, Sparse, recover
from sparsense.recovery.bayes import activity
from sparsense.recovery.bayes.covariance import fit_covariance
from sparsense.recovery.bayes.groups import group_evidence
from sparsense.recovery.result import not_converged
from sparsense.recovery.runtime import one_blas_thread, spans

from ..common.stacks import stackable
from ..common.verdicts import judged

METHODS = ("auto", "message-passing", "covariance", "hihtp", "htp")
# A sample covariance is worth fitting from this many antennas.
MANY_ANTENNAS = 8
# Limits on what is formed: A A^H by its rows, and A itself by its entries.
MAX_OUTER_ROWS, MAX_DENSE_ENTRIES = 600, 1 << 23
# On a band so narrow that the taps span under this share of their number of dimensions, the
# eigenvectors above FAINT times the strongest stand in for them.
RESOLVED, FAINT = 0.5, 1e-8


def _as_frame(received: Any, pilots: Any) -> tuple[Array, Array]:
    """`received` as (subcarrier[, antenna]) and `pilots` as (subcarrier, user)."""
    received, pilots = (
        a.transpose("subcarrier", ...) if isinstance(a, xr.DataArray) and "subcarrier" in a.dims else a
        for a in (received, pilots)
    )
    data, codes = as_array(received, "received", ndim=(1, 2)), as_array(pilots, "pilots", ndim=2)
    if len(data) != len(codes) and data.shape[-1] == len(codes):
        data = data.T
    if len(data) != len(codes):
        raise InputError(
            f"received has shape {data.shape} and pilots {codes.shape}; pass (subcarrier[, antenna]) "
            "and (subcarrier, user)"
        )
    return data, codes


def _delays(length: int, subcarriers: Any, fft_size: Any, taps: int) -> Array:
    if taps > 1 and fft_size is None and subcarriers is not None:
        raise InputError(f"fft_size is missing; pass it to place the {taps} taps")
    size = length if fft_size is None else as_count(fft_size, "fft_size")
    if subcarriers is None and taps > 1 and size != length:
        raise InputError(f"subcarriers is missing; pass which {length} of the {size} carry the pilots")
    index = np.arange(length) if subcarriers is None else np.ravel(subcarriers)
    index = np.flatnonzero(index) if index.dtype == bool else as_array(index, "subcarriers")
    if len(index) != length:
        raise InputError(f"subcarriers lists {len(index)}, but pilots has {length} rows; make them match")
    if taps > size or (taps > 1 and np.abs(index).max() > size):
        raise InputError(
            f"taps is {taps} and subcarriers reach {np.abs(index).max():g}; both must fit fft_size {size}"
        )
    return delay_matrix(index, size, taps)


def _gather_evidence(
    codes: Array, delays: Array, data: Array, method: str, active: int | None
) -> tuple[activity.Evidence, str]:
    """Run the estimator that suits the frame. `data` have unit power."""
    (rows, users), taps = codes.shape, delays.shape[1]
    strength, basis = np.linalg.eigh(delays.conj().T @ delays / rows)
    narrow = strength.sum() ** 2 / np.sum(strength**2) < RESOLVED * min(taps, rows)
    basis = basis[:, strength > FAINT * strength[-1]] if narrow else np.eye(taps)
    raw = KhatriRao(codes, delays @ basis)
    norms = raw.column_norms()
    scale = 1 / np.where(norms > 0, norms, np.inf)
    A = Scaled(raw, scale)
    affordable = rows * A.shape[1] <= MAX_DENSE_ENTRIES
    if method == "covariance" and not affordable:
        raise InputError(f"{rows} x {A.shape[1]} is too large for 'covariance'; use method='auto'")
    many = method == "auto" and affordable and data.shape[1] >= MANY_ANTENNAS
    if method != "covariance" and not (many and taps == 1):
        outer = None
        if rows <= MAX_OUTER_ROWS:
            weights = scale.reshape(users, -1)
            by_user, by_tap = weights.mean(axis=1), weights.mean(axis=0) / weights.mean()
            parts = (codes[:, part] * by_user[part] for part in spans(users, 1024))
            outer = sum(part @ part.conj().T for part in parts) * (
                (raw.right * by_tap**2) @ raw.right.conj().T
            )
        found, used = group_evidence(A, data, users, outer, active), "message-passing"
        crowded = not found.converged or np.count_nonzero(found.energy > 2 * data.shape[1]) > rows / 2
    if method == "covariance" or (many and (taps == 1 or crowded)):
        found, used = fit_covariance(A.toarray(), data, users), "covariance"
    return found._replace(x=basis @ (found.x * scale.reshape(users, -1, 1))), used


@stackable(("frame",), 2)
@judged
def detect_activity(
    received: Any,
    pilots: Any,
    subcarriers: Any = None,
    fft_size: int | None = None,
    taps: int | None = None,
    *,
    active: int | None = None,
    false_alarm: float = 1e-3,
    method: str = "auto",
    paths: int | None = None,
) -> xr.Dataset:
    """Find the active users, and their impulse responses h, in one frame.

    ``received[k]`` is the sum of ``pilots[k, u] h[u, t] exp(-2j pi subcarriers[k] t / fft_size)``, and noise.

    Parameters
    ----------
    received : array of shape (subcarrier,) or (subcarrier, antenna)
        Antennas share the active users and their taps.
    pilots : array of shape (subcarrier, user)
    subcarriers : array of int, optional
        Which of the `fft_size` subcarriers carry the pilots. Not needed for flat fading.
    fft_size : int, optional
    taps : int, optional
        The length of an impulse response. The default is 1, which is flat fading.
    active : int, optional
        The number of active users, if it is known.
    false_alarm : float
        Otherwise: the probability that an idle user is declared active.
    method : {"auto", "message-passing", "covariance", "hihtp", "htp"}
        ``"auto"`` fits the covariance where there are many antennas and the frame is flat or
        crowded, and passes messages elsewhere. The last two are the pursuits of Roth et al.,
        which state no false-alarm rate.
    paths : int, optional
        For those two: the non-zero taps of a user; by default from the data.

    Returns
    -------
    xarray.Dataset
        `active` and `score` (user), `impulse_response` (user, tap[, antenna]) and `noise_variance`.
        The score is a log-likelihood ratio, or for the pursuits the energy of the response.
        `p_value` is the chance that an idle user scores as high; the pursuits leave it NaN.

    Examples
    --------
    >>> from sparsense.datasets import simulate_mmtc
    >>> frame = simulate_mmtc(50, 3, rng=0)
    >>> result = detect_activity(frame.received, frame.pilots, frame.subcarriers, 1024, taps=16)
    >>> bool((result.active == frame.true_active).all())
    True
    """
    method = as_choice(method, "method", METHODS)
    data, codes = _as_frame(received, pilots)
    if taps is None and subcarriers is not None:
        concern(
            "there are subcarriers but no taps, so the fading is taken as flat; pass --taps, or 1 if it is"
        )
    taps = 1 if taps is None else as_count(taps, "taps")
    users, delays = codes.shape[1], _delays(len(codes), subcarriers, fft_size, taps)
    if active is not None and as_count(active, "active", 0) > users:
        raise InputError(f"active is {active}, but there are {users} users; lower it")
    if not 1e-9 <= as_positive(false_alarm, "false_alarm") <= 0.5:
        raise InputError(f"false_alarm is {false_alarm:g}; pass a probability from 1e-9 to 0.5")
    if not codes.any():
        raise InputError("pilots is zero everywhere; pass what the users send")
    level = float(np.sqrt(energy(data) / data.size))
    unit = data.reshape(len(data), -1).astype(complex) / (level or 1)
    antennas, limit = unit.shape[1], None
    chance = np.full(users, np.nan)
    if method in ("hihtp", "htp") or level == 0:
        counts = active, 1 if taps == 1 else paths
        entries = None if active is None or counts[1] is None else active * counts[1]
        model = Hierarchical((users, taps), counts) if method == "hihtp" else Sparse(entries)
        fit = recover(KhatriRao(codes, delays), unit, Joint(model), "htp")
        x, noise, about = (
            fit.x.reshape(users, taps, -1),
            fit.info["noise"] ** 2,
            (fit.iterations, fit.converged),
        )
        score = energy(x.reshape(users, -1), 1) * level**2
        chosen = score > 0
    else:
        with one_blas_thread() if codes.size < 1e6 else np.errstate():
            found, method = _gather_evidence(codes, delays, unit, method, active)
        if not found.converged:
            concern(not_converged(method, f"unsettled after {found.iterations} iterations"))
        x, noise, about = found.x, found.noise, (found.iterations, found.converged)
        score, chosen = activity.score(found.energy, antennas, found.share), np.ones(users, bool)
        levels, tail = activity.idle_law(found.energy.shape[1], antennas, found.share)
        chance = np.interp(score, levels, tail)
        if active is None:
            limit = float(levels[np.argmax(tail <= false_alarm)])
            chosen = score > limit
    if active is not None:
        chosen[np.argsort(-score, kind="stable")[active:]] = False
    dtype = np.result_type(data.dtype, np.complex64)
    response = (x * (level * chosen[:, None, None])).astype(dtype).reshape(users, taps, *data.shape[1:])
    names = pilots.coords["user"].values if "user" in getattr(pilots, "coords", ()) else np.arange(users)
    result = xr.Dataset(
        {
            "active": ("user", chosen),
            "score": ("user", score, {"units": "1"}),
            "p_value": ("user", chance, {"units": "1"}),
            "impulse_response": (("user", "tap", "antenna")[: response.ndim], response, {"units": "1"}),
            "noise_variance": ((), noise * level**2, {"units": "1"}),
        },
        {"user": names, "tap": np.arange(taps)},
    )
    stated = {} if limit is None else {"false_alarm": false_alarm, "threshold": limit}
    return stamp(
        result, "mmtc", method=method, fft_size=fft_size, iterations=about[0], converged=about[1], **stated
    )


def roc(score: Any, truth: Any) -> xr.Dataset:
    """The rates of `missed` users and of `false_alarm` at every `threshold`, over any number of frames.

    Examples
    --------
    >>> roc([3.0, 2.0, 1.0], [True, False, True]).missed.values
    array([1. , 0.5, 0.5, 0. ])
    """
    values, true = as_array(score, "score").ravel(), np.ravel(truth).astype(bool)
    if values.size != true.size:
        raise InputError(f"score has {values.size} values and truth {true.size}; make them match")
    levels = np.append(np.inf, np.unique(values)[::-1])
    missed, quiet = (
        np.searchsorted(np.sort(part), levels) / max(1, len(part)) for part in (values[true], values[~true])
    )
    return xr.Dataset(
        {"missed": ("threshold", missed), "false_alarm": ("threshold", 1 - quiet)}, {"threshold": levels}
    )
