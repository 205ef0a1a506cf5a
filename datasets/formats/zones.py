"""Time zones as people name them."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from sparsense.operators.checks import InputError

# Hours ahead of UTC, of the abbreviations that have one meaning.
_HOURS = {
    **dict.fromkeys(("UTC", "GMT", "UT", "Z", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET", "SAST"), 2),
    **dict.fromkeys(("EEST", "MSK"), 3),
    **{"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_UNCLEAR = ("CST", "IST", "BST", "AST", "LST", "LT", "LOCAL", "LOKAL", "LOCALE", "ORTSZEIT")
_OFFSET = r"(?:UTC|GMT)? ?([-+]) ?(\d\d?)(?::?(\d\d))?"
_PLACE = r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
# A zone at the end of a stamp, other than ISO 8601's own.
TRAILING = rf"\s*\(?((?:UTC|GMT) ?[-+] ?\d[\d:]*|{_PLACE}|(?<![A-Za-z])(?![AP]M\b)[A-Z]{{2,5}})\)?$"


def as_zone(text: str, name: str) -> tzinfo:
    """``UTC+2`` is two hours ahead of UTC; an abbreviation is a fixed offset; a place has its summer time."""
    word = text.strip().upper()
    if word in _HOURS:
        return timezone(timedelta(hours=_HOURS[word])) if _HOURS[word] else UTC
    if (match := re.fullmatch(_OFFSET, word)) and int(match[2]) <= 14 and int(match[3] or 0) < 60:
        return timezone(int(f"{match[1]}1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0)))
    if "/" in word and (place := {key.upper(): key for key in available_timezones()}.get(word)):
        return ZoneInfo(place)
    raise InputError(
        f"{name} has the time zone {text!r}, which is unknown or has several meanings; pass --timezone as "
        "UTC+2 or Europe/Berlin"
    )


def zone_in(heading: str) -> str:
    """The zone in a heading such as ``time (UTC+2)`` or ``time_cet``, or ''."""
    names = "|".join(name for name in (*_HOURS, *_UNCLEAR) if name != "Z")
    pattern = rf"{_PLACE}|(?:UTC|GMT) ?[-+] ?\d[\d:]*|(?<![a-z])(?:{names})(?![a-z])|(?<=[(\[])[-+]\d\d:?\d\d"
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]{3})", " ", heading)
    found = re.findall(pattern, spaced, re.I) or re.findall(r"(?<=[(\[])[A-Z]{2,4}T(?=[)\]])", heading)
    return str(min(found, key=lambda word: word.upper() in _UNCLEAR, default=""))
