"""The one family of exceptions that bad input raises."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class BeblidError(Exception):
    """Bad input or a missing prerequisite. The message names the cause."""


class InputError(BeblidError, ValueError):
    """An image, keypoint, descriptor or message that cannot be used."""


class SettingError(BeblidError, ValueError):
    """A setting that does not exist, or a value that it does not take."""


class FileError(BeblidError):
    """A file or folder that is missing, damaged or of an unknown kind."""


class MissingDependencyError(BeblidError, ImportError):
    """An optional package that this job needs."""


def suggestion(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that offers the nearest valid name, or else all of them."""
    names = sorted(valid)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Valid names: {', '.join(names)}."


def first_line(error: BaseException) -> str:
    """Return a library's exception as one line, to quote as a cause."""
    return " ".join(str(error).split())[:300] or type(error).__name__


def require(module: str, purpose: str, package: str | None = None) -> Any:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise MissingDependencyError(
            f"{purpose} needs {package} ({first_line(error)}). Install it: pip install {package}"
        ) from error
