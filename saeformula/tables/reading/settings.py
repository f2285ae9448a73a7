"""The caller's choices about one file."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from saeformula.errors import DataError, suggestion
from saeformula.tables.cells import as_typed
from saeformula.tables.columns import fold


@dataclass(frozen=True)
class Settings:
    """The keywords of `read_table`, and what a verb that reads the file knows about its columns."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    missing: str | float | Sequence[str | float] | None = None
    text: str | Sequence[str] | None = None
    date_order: str | None = None

    labels: tuple[str, ...] = ()
    """Columns that hold areas. They stay as typed, unless they are all plain whole numbers."""
    call: str | None = None
    """Text that holds the name of every column that the verb uses, if they are known."""

    def __post_init__(self) -> None:
        for name, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value in choices):
                raise DataError(f'{name} must be "{choices[0]}" or "{choices[1]}"; got {value!r}.')
        if self.header_row is not None and not _counts_from_one(self.header_row):
            raise DataError(f"header_row must be a row's number, counting from 1; got {self.header_row!r}.")
        if not (isinstance(self.sheet, str | None) or _counts_from_one(self.sheet)):
            raise DataError(f"sheet must be a sheet's name or number, counting from 1; got {self.sheet!r}.")
        if not isinstance(self.encoding, str | None):
            raise DataError(f'encoding must be a name such as "cp1250"; got {self.encoding!r}.')
        mark = self.delimiter
        if mark is not None and not (isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n\0'):
            raise DataError(f'separator must be one character, such as ";", or "tab"; got {mark!r}.')

    @property
    def delimiter(self) -> str | None:
        """`separator`, which may be spelled out since a tab is hard to type in a shell."""
        return "\t" if self.separator in ("tab", "\\t") else self.separator

    @property
    def missing_marks(self) -> frozenset[str]:
        return frozenset(_as_texts(self.missing, "missing"))

    def needs(self, name: str) -> bool:
        """Whether a column may be used. A fault in any other is no reason to stop."""
        return self.call is None or _squeeze(name) in _squeeze(self.call)

    def text_columns(self, names: Sequence[str], source: str) -> set[str]:
        """The columns that `text=` names."""
        found = set()
        for wanted in _as_texts(self.text, "text"):
            matches = matching(wanted, names)
            if not matches:
                raise DataError(
                    f"text= names {wanted!r}, which is not in {source}. "
                    f"{suggestion(wanted, names, 'columns')}"
                )
            found.update(matches)
        return found

    def refuse(self, kind: str, *names: str) -> None:
        """Stop if one of the keywords `names` was given, since it means nothing for this `kind` of file."""
        for name in names:
            if getattr(self, name) is not None:
                raise DataError(f"{name}= does not apply to {kind}. Leave it out.")


def matching(wanted: str, names: Sequence[str]) -> list[str]:
    """The names equal to `wanted`, or failing that, equal but for letter case and word breaks."""
    if wanted in names:
        return [wanted]
    return [name for name in names if _squeeze(name) == _squeeze(wanted)]


def _squeeze(text: str) -> str:
    return re.sub(r"[_ ]", "", fold(text))


def _counts_from_one(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _as_texts(value: object, name: str) -> list[str]:
    if value is None:
        return []
    items = (
        list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes | dict) else [value]
    )
    if not all(isinstance(item, str | Real) for item in items):
        raise DataError(f"{name} must be a string or a list of strings; got {value!r}.")
    return [as_typed(item) for item in items]
