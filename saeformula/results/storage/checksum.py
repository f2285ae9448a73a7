"""A checksum of the whole file, in a line after the end of its HDF5 content, where other readers never look.

HDF5 does not notice damaged text or single numbers, and can loop for ever on a damaged heap, so the file is
checked before HDF5 sees it.
"""

from __future__ import annotations

import os
import zlib
from pathlib import Path
from typing import BinaryIO

_LINE = b"saeformula crc32 %08x\n"
_BLOCK = 1 << 20


def append_checksum(file: Path) -> None:
    with file.open("rb+") as stream:
        stream.write(_line(stream, stream.seek(0, os.SEEK_END)))


def is_whole(file: Path) -> bool:
    """Whether the checksum holds. A program that edits the file drops the line, and then there is none."""
    with file.open("rb") as stream:
        end, size = _end_of_content(stream.read(52)), stream.seek(0, os.SEEK_END)
        if not 0 < end < size:
            return end == size
        line, rest = _line(stream, end), stream.read(_BLOCK)
        return rest == line or (len(rest) > len(line) and not any(rest))  # some programs pad with zeros


def _end_of_content(superblock: bytes) -> int:
    """The "end of file address", whose place depends on the superblock's version."""
    start = {b"\0": 40, b"\1": 44}.get(superblock[8:9], 28)
    return int.from_bytes(superblock[start : start + 8], "little")


def _line(stream: BinaryIO, end: int) -> bytes:
    """The line for the bytes before `end`, where the stream is left."""
    stream.seek(0)
    crc = 0
    for start in range(0, end, _BLOCK):
        crc = zlib.crc32(stream.read(min(_BLOCK, end - start)), crc)
    return _LINE % crc
