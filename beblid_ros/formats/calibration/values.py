"""Checked numbers from a calibration's names and values."""

from __future__ import annotations

from typing import Any

import numpy as np

from beblid_ros.errors import InputError

Document = dict[Any, Any]


def as_numbers(value: Any, name: str, count: int | None = None) -> np.ndarray:
    if isinstance(value, dict):
        shape, value = (value.get("rows"), value.get("cols")), value.get("data")
        count = count or (shape[0] * shape[1] if isinstance(shape[0], int) and isinstance(shape[1], int) else None)
    rows = value if isinstance(value, list) else [value]
    try:
        if len(rows) > 64 or any(isinstance(row, list) and any(isinstance(cell, list) for cell in row) for row in rows):
            raise ValueError
        numbers = np.array(rows, np.float64).ravel()
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"'{name}' must be numbers with decimal points") from None
    if count not in (None, len(numbers)) or not (np.abs(numbers) < 1e9).all():
        raise InputError(f"'{name}' must be {count or 'finite'} numbers, not {numbers.tolist()}")
    return numbers


def numbers_of(document: Document, name: str, count: int | None = None, default: Any = None) -> np.ndarray:
    if name not in document and default is None:
        raise InputError(f"it lacks '{name}'")
    return as_numbers(document[name], name, count) if name in document else np.array(default, np.float64)


def distortion_of(document: Document, name: str) -> list[float]:
    numbers = numbers_of(document, name).tolist()
    if len(numbers) not in (0, 4, 5, 8, 12, 14):
        raise InputError(f"'{name}' must be 4, 5 or 8 numbers with decimal points, not {numbers}")
    return numbers


def size_of(document: Document, width: str, height: str) -> tuple[int, int] | None:
    size = int(numbers_of(document, width, 1, [0])[0]), int(numbers_of(document, height, 1, [0])[0])
    return size if all(size) else None
