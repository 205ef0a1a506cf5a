"""The verdict of a result: whether it passed a check on the user's own data, and what speaks against it.

An application states its check as the attribute `check`, and its doubts through `operators.notices`.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import xarray as xr

from sparsense.datasets.formats.files import retell_carried
from sparsense.operators.notices import (
    CONCERNS,
    KINDS,
    Notices,
    from_attributes,
    gathered,
    tell,
    to_attributes,
)
from sparsense.recovery.result import DOUBTFUL, UNCHECKED, verdict_of

F = TypeVar("F", bound=Callable[..., xr.Dataset])
ATTRIBUTES = ("verdict", "check", *KINDS)
NO_CHECK = "not tested against the data"
# A line that several members of a stack share names so many of them.
NAMED_MEMBERS = 5


def with_verdict(result: xr.Dataset, notices: Notices) -> xr.Dataset:
    """`result` with its `verdict`, its `check` and the `notices` as attributes."""
    check = result.attrs.get("check") or NO_CHECK
    verdict = verdict_of(check != NO_CHECK, notices[CONCERNS])
    return result.assign_attrs(verdict=verdict, check=check, **to_attributes(notices))


def judged(function: F) -> F:
    """Give an application's result a verdict, from what is told while it runs and what its inputs carry."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> xr.Dataset:
        with gathered() as notices:
            for argument in (*args, *kwargs.values()):
                retell_carried(argument)
            return with_verdict(function(*args, **kwargs), notices)

    return cast(F, run)


def _members(dim: Hashable, indices: list[int]) -> str:
    more = f" and {len(indices) - NAMED_MEMBERS} more" if len(indices) > NAMED_MEMBERS else ""
    return f"{dim} {', '.join(map(str, indices[:NAMED_MEMBERS]))}{more}"


def judge_stack(stack: xr.Dataset, members: Sequence[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Give a stack the worst verdict of its `members`, and their notices, each with whom it concerns."""
    told: dict[tuple[str, str], list[int]] = defaultdict(list)
    for index, member in enumerate(members):
        for kind, lines in from_attributes(member.attrs).items():
            for line in lines:
                told[kind, line].append(index)
    verdicts, checks = ([member.attrs[name] for member in members] for name in ("verdict", "check"))
    own = {"verdict": verdicts, "check": checks, CONCERNS: [one.attrs.get(CONCERNS, "") for one in members]}
    stack = stack.assign({f"{dim}_{name}": (dim, values) for name, values in own.items()})
    if NO_CHECK not in checks:
        passed = len(members) - verdicts.count(DOUBTFUL)
        stack.attrs["check"] = f"{passed} of {len(members)} passed their own, which is in {dim}_check"
    with gathered() as notices:
        for (kind, line), indices in told.items():
            tell(kind, line if len(indices) == len(members) else f"{_members(dim, indices)}: {line}")
        return with_verdict(stack, notices)


def verdict_lines(result: xr.Dataset) -> list[tuple[str, str]]:
    """The labels and texts that end a summary. A result of a version without verdicts is unchecked."""
    notices, labels = from_attributes(result.attrs), {"assumptions": "assumed", "notes": "note"}
    lines = [(label, line) for kind, label in labels.items() for line in notices[kind]]
    lines.append(
        ("check", f"{result.attrs.get('verdict', UNCHECKED)}: {result.attrs.get('check', NO_CHECK)}")
    )
    return lines + [("concern", line) for line in notices[CONCERNS]]
