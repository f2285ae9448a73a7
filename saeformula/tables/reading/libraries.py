"""Guards around the libraries that read binary formats."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from saeformula.errors import DataError, SaeError, SaeWarning


def library(module: str, kind: str) -> Any:
    """Import a library that a plain install may lack."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f'{kind} needs {module}. Install it with: pip install "saeformula[formats]"'
        ) from error


@contextmanager
def reading_as(kind: str, source: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except (SaeError, SaeWarning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust library is not an Exception
        raise DataError(
            f"{source} cannot be read as {kind} ({type(error).__name__}: {str(error)[:200]}). "
            "It may be damaged, protected by a password, or of another kind. Save it again, or as CSV."
        ) from error
