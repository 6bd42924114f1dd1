"""Which column of a table holds the time, and which each part of each matrix element."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from ..._core.basis import swap_stacking
from ..._core.errors import TTMError
from .clocks import clock_names
from .contents import Contents

FEWEST_COLUMNS = 16  # the complex elements of a qubit's map
_PARTS = [
    re.compile(rf"^{part}|(?<![a-z]){part}(?![a-z])", re.I)
    for part in ("re(al)?", "im(ag(inary)?)?")
]
# The side of a matrix with so many elements, or 0 if none is expected.
_Side = Callable[[float], int]


class Table(NamedTuple):
    """Numbers, with the place of each row and candidates for the names of the columns."""

    values: Inexact[np.ndarray, "rows columns"]
    labels: list[str]
    headers: list[list[str]]


def column_count_error(count: int) -> TTMError:
    found = f"its rows have {count} columns of numbers" if count else "it holds no table of numbers"
    return TTMError(
        f"{found}. Each map takes one row: the time, then the real and imaginary part of each of "
        "its d⁴ elements, which makes 33 columns for d = 2 and 163 for d = 3. For a set of "
        "files, each with one run or one element, name the whole set."
    )


def _side(elements: float) -> int:
    """The d² of a map with so many elements, or 0 if there is none."""
    d = math.isqrt(math.isqrt(max(0, int(elements))))
    return d * d if d > 1 and d**4 == elements else 0


def _positions(names: list[str], n: int) -> tuple[Int[np.ndarray, " elements"], bool]:
    """The order of names such as `re_2_3`, `re23` or `re11`, and whether they give two indices."""
    digits = [re.findall(r"[0-9]{1,9}", name) for name in names]
    for first in (0, 1):
        flat = [[first + index] for index in range(n * n)]
        pairs = [[first + row, first + column] for row in range(n) for column in range(n)]
        whole = [[int(group) for group in groups[-2:]] for groups in digits]
        single = [[int(digit) for digit in "".join(groups)] for groups in digits]
        for keys, expected in ((whole, pairs), (single, pairs), (whole, flat)):
            if sorted(keys) == expected:
                return np.array(sorted(range(n * n), key=keys.__getitem__)), expected is pairs
    return np.arange(n * n), False


def _by_header(table: Table, names: list[str], side: _Side, order: str | None) -> Contents | None:
    """The columns that a header names, if it names them all."""
    names = names[: table.values.shape[1]]  # the rest are those of notes
    # The column of row numbers that pandas and R write has no name.
    unnamed = table.values.shape[1] - len(names)
    real, imaginary = ([k for k, name in enumerate(names) if part.search(name)] for part in _PARTS)
    groups = [real, imaginary]
    if np.iscomplexobj(table.values) and not imaginary:
        real = [k for k, name in enumerate(names) if re.search(r"[^\W\d].*\d", name)]
        groups = [real]
    n = side(len(real))
    if unnamed not in (0, 1) or not n or len(groups[-1]) != len(real) or {*real} & {*imaginary}:
        return None
    others = sorted({*range(-unnamed, len(names))} - {*real, *imaginary})
    timed = clock_names(names[k] for k in others if k >= 0)
    clocks = [k for k in others if k >= 0 and names[k] in timed] or others
    if len(clocks) > 1:
        return None
    parts, ordered = [], False
    for columns in groups:
        positions, ordered = _positions([names[k] for k in columns] if order is None else [], n)
        parts.append(table.values[:, unnamed + np.array(columns)[positions]])
    matrices = (parts[0] + 1j * sum(parts[1:])).reshape(-1, n, n)
    times = table.values[:, unnamed + clocks[0]].real if clocks else None
    clock = names[clocks[0]] if clocks and clocks[0] >= 0 else ""
    return Contents(matrices, times, table.labels, ordered=ordered, clock=clock)


def by_name(table: Table, side: _Side, order: str | None) -> Contents | None:
    readings = (_by_header(table, names, side, order) for names in table.headers)
    return next(filter(None, readings), None)


def by_count(table: Table, side: _Side) -> list[Contents]:
    """Each reading that the number of columns allows: parts that alternate, or in two blocks."""
    values = table.values
    parts, width = 1 if np.iscomplexobj(values) else 2, values.shape[1]
    numbered = (np.diff(values[:, 0]) == 1).all()
    lead = next((k for k in range(2 + numbered) if side((width - k) / parts)), None)
    if lead is None:
        return []
    n, elements = side((width - lead) / parts), values[:, lead:]
    if parts == 1:
        readings = [elements.reshape(-1, n, n)]
    else:
        pairs = (elements.reshape(-1, n, n, 2), np.moveaxis(elements.reshape(-1, 2, n, n), 1, 3))
        readings = [pair[..., 0] + 1j * pair[..., 1] for pair in pairs]
    times = values[:, lead - 1].real if lead else None
    return [Contents(matrices, times, table.labels) for matrices in readings]


def hermiticity_defect(matrices: Inexact[np.ndarray, "... n n"]) -> float:
    return np.abs(matrices - swap_stacking(matrices).conj()).max()


def read_columns(table: Table, order: str | None) -> Contents:
    """Maps from the rows of a table, by its header or else by the number of its columns."""
    if contents := by_name(table, _side, order):
        return contents
    # Only one reading gives maps.
    readings = by_count(table, _side)
    best = min(readings, key=lambda one: hermiticity_defect(one.matrices), default=None)
    # With times and a lost column, a table is as wide as one without times.
    if best is None or (best.times is None and hermiticity_defect(best.matrices) > 0.2):
        raise column_count_error(table.values.shape[1])
    return best
