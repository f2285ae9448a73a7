"""Read days, months and quarters in their common spellings."""

from __future__ import annotations

import datetime as dt
import re
from typing import TypeAlias

import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {"sept": 9} | {
    spelling: number for number, name in enumerate(_MONTHS.split(), 1) for spelling in (name, name[:3])
}

_Y = r"(?P<year>(?:1[89]|2[01])\d\d)"
_YY = r"(?P<year>(?:1[89]|2[01])?\d\d)"
_NAME = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})\.?"
_M, _D = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_Q = r"(?:q|qtr|quarter|t|k|kv|kw)\.? ?0?(?P<quarter>[1-4])"
_NTH_Q = r"(?P<quarter>[1-4])(?:st|nd|rd|th|\.)? ?(?:q|qtr|quarter|quartal|t)"
_CLOCK = r"(?:[T ](?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m|z|[-+]\d\d:?\d\d)?))?"


def _either(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE | re.ASCII) for pattern in patterns]


_SPELLINGS = _either(
    rf"{_Y}[-/.]{_M}[-/.]{_D}{_CLOCK}",
    rf"{_D}\. ?{_M}\. ?{_Y}{_CLOCK}",
    rf"(?P<one>\d\d?)/(?P<two>\d\d?)/{_YY}{_CLOCK}",
    rf"(?P<one>\d\d?)-(?P<two>\d\d?)-{_Y}{_CLOCK}",
    rf"{_D}[- ]?{_NAME}[-, ]{{0,2}}{_YY}{_CLOCK}",
    rf"{_NAME} {_D},? {_Y}{_CLOCK}",
    rf"{_Y}(?:[-/]|[- ]?m){_M}",
    rf"{_M}[-/]{_Y}",
    rf"{_NAME}[-/ ]?{_YY}",
    rf"{_Y}[-/ ]?{_NAME}",
    rf"{_Y}[-/.:_ ]?{_Q}",
    rf"{_Y}[-/ ]{_NTH_Q}",
    rf"{_Q}[-/._ ]{_Y}",
    rf"q(?P<quarter>[1-4])(?:[-/ ]|(?=\d{{4}})){_YY}",
    rf"{_NTH_Q}[-/ ]?{_Y}",
    r"(?P<quarter>[1-4])q(?P<year>\d\d)",
)

Moment: TypeAlias = dt.datetime | pd.Period


def date_parts(text: str) -> dict[str, str] | None:
    """The named parts of `text`, if it is spelled like a day, a month or a quarter."""
    if len(text) <= 40:
        for spelling in _SPELLINGS:
            if match := spelling.fullmatch(text):
                return match.groupdict("")
    return None


def are_year_spans(texts: list[str]) -> bool:
    """Whether all are fiscal or school years like 2010-11, which would otherwise pass for November 2010."""
    spans = [re.fullmatch(r"\d\d(\d\d)[-/–](?:\d\d)?(\d\d)", text) for text in texts]
    return all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans)


def to_moment(parts: dict[str, str], order: str) -> Moment | None:
    """The day, month or quarter with these parts, or None if there is none."""
    year = int(parts["year"])
    if year < 100:
        year += 2000 if year < 69 else 1900  # as POSIX has it
    if "quarter" in parts:
        return pd.Period(year=year, quarter=int(parts["quarter"]), freq="Q")
    if "one" in parts:
        day, month = (parts["one"], parts["two"]) if order == "dmy" else (parts["two"], parts["one"])
    else:
        day, month = parts.get("day", ""), parts["month"]
    try:
        moment = dt.datetime(year, _MONTH_NUMBERS.get(month.lower()) or int(month), int(day or 1))
        if parts.get("clock"):
            stamp = pd.Timestamp(f"{moment:%Y-%m-%d} {parts['clock'].upper()}").floor("us")
            moment = (stamp.tz_convert(None) if stamp.tz else stamp).to_pydatetime()
    except ValueError:
        return None
    return moment if day else pd.Period(moment, freq="M")
