"""Which column of a table holds the time, and which each part of each matrix element."""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from ..._core.basis import swap_stacking
from ..._core.errors import TTMError
from .contents import Contents

FEWEST_COLUMNS = 16  # the complex elements of a qubit's map
TIME_NAME = re.compile(
    r"(t|ts|times?|tlist|t_list)([\s_]*[(\[/].*|[\s_][a-zμ]{1,2}|_?\.u\.)?", re.I
)
_PARTS = [
    re.compile(rf"^{part}|(?<![a-z]){part}(?![a-z])", re.I)
    for part in ("re(al)?", "im(ag(inary)?)?")
]


class Table(NamedTuple):
    """Numbers, with the place of each row and candidates for the names of the columns."""

    values: Inexact[np.ndarray, "rows columns"]
    labels: list[str]
    headers: list[list[str]]


def column_count_error(count: int) -> TTMError:
    found = f"its rows have {count} columns of numbers" if count else "it holds no table of numbers"
    return TTMError(
        f"{found}. Each map takes one row: the time, then the real and imaginary part of each of "
        "its d⁴ elements, which makes 33 columns for d = 2 and 163 for d = 3."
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


def _by_name(table: Table, names: list[str], order: str | None) -> Contents | None:
    """The columns that a header names, if it names them all."""
    names = names[: table.values.shape[1]]  # the rest are those of notes
    # The column of row numbers that pandas and R write has no name.
    unnamed = table.values.shape[1] - len(names)
    real, imaginary = ([k for k, name in enumerate(names) if part.search(name)] for part in _PARTS)
    n = _side(len(real))
    if unnamed not in (0, 1) or not n or len(imaginary) != len(real) or {*real} & {*imaginary}:
        return None
    others = sorted({*range(-unnamed, len(names))} - {*real, *imaginary})
    clocks = [k for k in others if k >= 0 and TIME_NAME.fullmatch(names[k])] or others
    if len(clocks) > 1:
        return None
    parts, ordered = [], False
    for columns in (real, imaginary):
        positions, ordered = _positions([names[k] for k in columns] if order is None else [], n)
        parts.append(table.values[:, unnamed + np.array(columns)[positions]])
    matrices = (parts[0] + 1j * parts[1]).reshape(-1, n, n)
    times = table.values[:, unnamed + clocks[0]].real if clocks else None
    return Contents(matrices, times, table.labels, ordered=ordered)


def _hermiticity_defect(matrices: Inexact[np.ndarray, "... n n"]) -> float:
    return np.abs(matrices - swap_stacking(matrices).conj()).max()


def read_columns(table: Table, order: str | None) -> Contents:
    """Maps from the rows of a table, by its header or else by the number of its columns."""
    for names in table.headers:
        if contents := _by_name(table, names, order):
            return contents
    values = table.values
    parts = 1 if np.iscomplexobj(values) else 2
    width = values.shape[1]
    numbered = (np.diff(values[:, 0]) == 1).all()
    lead = next((k for k in range(2 + numbered) if _side((width - k) / parts)), None)
    if lead is None:
        raise column_count_error(width)
    n = _side((width - lead) / parts)
    elements = values[:, lead:]
    if parts == 1:
        matrices = elements.reshape(-1, n, n)
    else:
        # Real and imaginary parts alternate or come in two blocks. Only one reading gives maps.
        readings = (elements.reshape(-1, n, n, 2), np.moveaxis(elements.reshape(-1, 2, n, n), 1, 3))
        matrices = min((r[..., 0] + 1j * r[..., 1] for r in readings), key=_hermiticity_defect)
    if lead == 0 and _hermiticity_defect(matrices) > 0.2:  # there are times, and a column is lost
        raise column_count_error(width)
    return Contents(matrices, values[:, lead - 1].real if lead else None, table.labels)
