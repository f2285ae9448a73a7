"""From the bytes of a text file to its characters."""

from __future__ import annotations

import codecs
import re

from saeformula.errors import DataError, warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Like Windows, and unlike Python's codec, this lets the five unassigned bytes through.
_WINDOWS_1252 = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))
_ESCAPED_BYTES = {0xDC00 + code: _WINDOWS_1252[code] for code in range(128, 256)}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1e]")


def decode(data: bytes, encoding: str | None, source: str) -> str:
    """Decode by `encoding`, else by the byte-order mark, else as UTF-8, else as Windows-1252."""
    encoding = encoding or _declared_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(
            f'There is no text encoding called {encoding!r}. Use a name such as "cp1250" or "shift_jis".'
        ) from None
    except ValueError as error:
        if encoding:
            raise DataError(
                f"{source} is not {encoding} text ({error}). Give its encoding with encoding=."
            ) from None
        _refuse_binary(data[:4096].decode("latin-1"), source)
        text = _decode_as_windows(data, source)
    _refuse_binary(text[:4096], source)
    # Fixed-width exports pad text with NULs, and DOS programs end a file with Ctrl-Z.
    return text.removeprefix("\ufeff").replace("\0", "").rstrip("\x1a")


def _declared_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: digits and separators leave every other byte zero.
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_as_windows(data: bytes, source: str) -> str:
    escaped = data.decode("utf-8", "surrogateescape")
    strays = [match.start() for match in re.finditer("[\udc80-\udcff]", escaped)]
    accented = len(escaped) - len(escaped.encode("ascii", "ignore")) - len(strays)
    if accented >= len(strays):
        text, how = escaped.translate(_ESCAPED_BYTES), "is UTF-8 but for some bytes, which were"
    else:
        text, how = codecs.charmap_decode(data, "strict", _WINDOWS_1252)[0], "is not Unicode, so it was"  # type: ignore[arg-type]
    line = escaped.count("\n", 0, strays[0])
    example = text.split("\n", line + 1)[line].strip()[:60]
    warn(
        f"{source} {how} read as Windows-1252; line {line + 1} then begins {example!r}. If that looks wrong, "
        'give read_table the code page, as in encoding="cp1250"; encoding="cp1252" confirms this reading.'
    )
    return text


def _refuse_binary(start: str, source: str) -> None:
    if len(_CONTROL.findall(start)) > max(2, len(start) / 100):
        raise DataError(
            f"{source} is not text, nor a format that read_table knows. Save it as CSV or as an Excel "
            "workbook; if it is text, give its encoding with encoding=."
        )
