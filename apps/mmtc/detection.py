"""`detect_activity`: which users sent their pilots, and through which channels."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.datasets.simulators.radio import delay_matrix
from sparsense.operators import KhatriRao
from sparsense.operators.base import energy
from sparsense.operators.checks import Array, InputError, as_array, as_choice, as_count, as_positive
from sparsense.operators.notices import concern
from sparsense.recovery import Hierarchical, Joint, Sparse, recover
from sparsense.recovery.activity.signatures import Signatures
from sparsense.recovery.activity.solve import MAX_DENSE_ENTRIES, as_frame, find_users
from sparsense.recovery.runtime import one_blas_thread

from ..common.stacks import stackable
from ..common.verdicts import judged
from .check import check_detection
from .frames import as_received, as_tones
from .users import Users, describe_users

METHODS = ("auto", "correlator", "message-passing", "covariance", "hihtp", "htp")


def _by_pursuit(
    signatures: Signatures, data: Array, method: str, active: int | None, paths: int | None
) -> tuple[Users, dict[str, Any]]:
    users, taps = signatures.users, signatures.taps
    counts = active, 1 if taps == 1 else paths
    entries = None if active is None or counts[1] is None else active * counts[1]
    model = Hierarchical((users, taps), counts) if method == "hihtp" else Sparse(entries)
    A = KhatriRao(signatures.pilots, delay_matrix(signatures.tones, signatures.size, taps))
    fit = recover(A, data, Joint(model), "htp")
    score, unknown = energy(fit.x.reshape(users, -1), 1), np.full(users, np.nan)
    chosen = score > 0
    if active is not None:
        chosen[np.argsort(-score, kind="stable")[active:]] = False
    response = fit.x.reshape(users, taps, -1) * chosen[:, None, None]
    power = np.where(chosen, score * signatures.scale.clip(1e-150) ** -2 / data.size, np.nan)
    found = Users(chosen, score, unknown, response, power, unknown, unknown, fit.info["noise"] ** 2)
    return found, {"method": method, "iterations": fit.iterations, "converged": fit.converged}


def _by_evidence(
    signatures: Signatures, data: Array, method: str, active: int | None, rate: float, noise: float | None
) -> tuple[Users, dict[str, Any]]:
    if method == "covariance" and signatures.pilots.size * signatures.cells > MAX_DENSE_ENTRIES:
        shape = f"{signatures.rows} x {signatures.users * signatures.cells}"
        raise InputError(f"{shape} is too large for 'covariance'; use method='auto'")
    with one_blas_thread() if signatures.pilots.size < 1e6 else np.errstate():
        found = find_users(as_frame(signatures, data, noise, active), rate, method)
        about = {"method": found.method, "iterations": found.rounds, "converged": found.converged}
        stated = {"false_alarm": rate, "threshold": -np.log(rate)} if active is None else {}
        return describe_users(found), about | stated | check_detection(found)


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
    noise_variance: float | None = None,
) -> xr.Dataset:
    """Find the active users, and their impulse responses h, in one frame.

    ``received[k]`` is the sum of ``pilots[k, u] h[u, t] exp(-2j pi subcarriers[k] t / fft_size)``, and noise.

    Parameters
    ----------
    received : array of shape (subcarrier,) or (subcarrier, antenna)
        Antennas share the active users and their taps.
    pilots : array of shape (subcarrier, user)
    subcarriers : array of int, optional
        Which of the `fft_size` subcarriers carry the pilots. Without them or taps, rows are samples in time.
    fft_size : int, optional
    taps : int, optional
        The length of an impulse response. The default is 1, which is flat fading.
    active : int, optional
        The number of active users, if it is known.
    false_alarm : float
        Otherwise: the probability that an idle user is declared active.
    method : {"auto", "correlator", "message-passing", "covariance", "hihtp", "htp"}
        ``"auto"`` takes whichever of the next three explains the frame best. The last two are the pursuits
        of Roth et al., which state no false-alarm rate.
    paths : int, optional
        For those two: the non-zero taps of a user; by default from the data.
    noise_variance : float, optional
        Of an entry of `received`, if it is known. The pursuits do not use it.

    Returns
    -------
    xarray.Dataset
        `active`, `p_value` and `score` (user), `impulse_response` (user, tap[, antenna]) and
        `noise_variance`. `p_value` is the chance that an idle user scores as high, and the score is its
        negative logarithm; the pursuits give NaN and the response's energy. Active users have a `power`, a
        `timing_advance` in taps, and a `frequency_offset` in subcarriers, or in turns over a pilot in time.

    Examples
    --------
    >>> from sparsense.datasets import simulate_mmtc
    >>> frame = simulate_mmtc(50, 3, rng=0)
    >>> result = detect_activity(frame.received, frame.pilots, frame.subcarriers, 1024, taps=16)
    >>> bool((result.active == frame.true_active).all())
    True
    """
    method = as_choice(method, "method", METHODS)
    data, codes = as_received(received, pilots)
    if taps is None and subcarriers is not None:
        concern(
            "there are subcarriers but no taps, so the fading is taken as flat; pass --taps, or 1 if it is"
        )
    taps = 1 if taps is None else as_count(taps, "taps")
    users = codes.shape[1]
    tones, size = as_tones(len(codes), subcarriers, fft_size, taps)
    if active is not None and as_count(active, "active", 0) > users:
        raise InputError(f"active is {active}, but there are {users} users; lower it")
    if not 1e-9 <= as_positive(false_alarm, "false_alarm") <= 0.5:
        raise InputError(f"false_alarm is {false_alarm:g}; pass a probability from 1e-9 to 0.5")
    if not codes.any():
        raise InputError("pilots is zero everywhere; pass what the users send")
    level = float(np.sqrt(energy(data) / data.size))
    unit = data.reshape(len(data), -1).astype(complex) / (level or 1)
    noise = (
        None if noise_variance is None else as_positive(noise_variance, "noise_variance") / (level or 1) ** 2
    )
    if not (used := codes.any(axis=1)).all() and method not in ("hihtp", "htp"):
        codes, unit, tones = codes[used], unit[used], None if tones is None else tones[used]
    signatures = Signatures(codes, tones, size, taps)
    if method in ("hihtp", "htp") or level == 0:
        found, about = _by_pursuit(signatures, unit, method, active, paths)
        found = found._replace(score=found.score * level**2)
    else:
        found, about = _by_evidence(signatures, unit, method, active, false_alarm, noise)
    if tones is not None and fft_size is None and subcarriers is not None:  # nothing says how long a tap is
        found = found._replace(timing=np.nan * found.timing)
    response = (found.response * level).astype(np.result_type(data.dtype, np.complex64))
    names = pilots.coords["user"].values if "user" in getattr(pilots, "coords", ()) else np.arange(users)
    figures = {
        "score": found.score,
        "p_value": found.p_value,
        "power": found.power * level**2,
        "timing_advance": found.timing,
        "frequency_offset": found.frequency,
    }
    result = xr.Dataset(
        {
            "active": ("user", found.active),
            **{name: ("user", values, {"units": "1"}) for name, values in figures.items()},
            "impulse_response": (
                ("user", "tap", "antenna")[: data.ndim + 1],
                response.reshape(users, taps, *data.shape[1:]),
                {"units": "1"},
            ),
            "noise_variance": ((), found.noise * level**2, {"units": "1"}),
        },
        {"user": names, "tap": np.arange(taps)},
    )
    return stamp(result, "mmtc", fft_size=fft_size, **about)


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
