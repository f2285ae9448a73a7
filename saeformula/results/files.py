"""Writing a file so that a failure leaves the old one whole."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from saeformula.errors import SaeError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """The path with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise SaeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def destination(path: PathLike) -> Path:
    """The file that writing to `path` would replace, once it is known that there can be one."""
    target = Path(os.path.realpath(as_path(path)))
    if target.exists() and not target.is_file():
        raise SaeError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise SaeError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise SaeError(f"Cannot write {path}: it is read-only, or you lack permission. Choose another name.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a name beside `path` to write to. It takes the place of `path` only if the block succeeds."""
    target = destination(path)
    partial = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        kept = " The old file is unchanged." if target.exists() else ""
        raise SaeError(f"Cannot write {path}: {error.strerror or error}.{kept}") from error
    finally:
        partial.unlink(missing_ok=True)
