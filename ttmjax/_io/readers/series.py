"""One file of a set: the states of a run, or one element of the map, at each time."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from ..._core.checks.arguments import require_choice
from ..._core.errors import TTMError
from ..file_sets import TEMPLATE_ADVICE
from ..hdf5 import open_hdf5
from .archives import (
    Archive,
    as_table,
    require_numbers,
    settings_beside,
    with_parts_joined,
    with_times,
)
from .clocks import clock_names
from .columns import Table, by_count, by_name
from .contents import Contents, choose, refuse_choice
from .formats import format_of, hdf5_archive
from .numpy_files import open_npz, read_npy
from .text import read_table

_PHASE = re.compile(r"(?<![a-z])(phase|arg|angle)(?![a-z])", re.I)


class Request(NamedTuple):
    """The caller's arguments that concern each file."""

    elements: bool
    dataset: str | None
    stacking: str | None
    order: str | None
    max_bytes: int


class Series(NamedTuple):
    """The matrices of one file, 1 by 1 for an element, in each way that they can be read."""

    contents: Contents
    other_reading: Shaped[np.ndarray, "k a a"] | None = None


def _state_side(elements: float) -> int:
    d = math.isqrt(max(0, int(elements)))
    return d if d > 1 and d * d == elements else 0


def _element_in_table(table: Table) -> Series:
    side = lambda elements: int(elements == 1)
    if contents := by_name(table, side, None):
        return Series(contents)
    width = table.values.shape[1]
    if any(len(names) == width and _PHASE.search(names[-1]) for names in table.headers):
        raise TTMError(
            "its header names a phase, but an element takes its real and imaginary part. "
            "Convert the columns."
        )
    if found := by_count(table, side):
        return Series(found[0])
    if width == 1:
        return Series(Contents(table.values[..., None], labels=table.labels))
    raise TTMError(
        f"its rows have {width} columns of numbers, but an element takes the time "
        "and its real and imaginary part. Name those in a header, as 't re im'."
    )


def _states_in_table(table: Table, request: Request) -> Series:
    width = table.values.shape[1]
    named = by_name(table, _state_side, None)
    found = [named] if named else by_count(table, _state_side)
    if not found:
        advice = "Name them in a header, as 't re_0_0 im_0_0 ...', if there are further columns."
        if width <= 4:
            advice = f"Does each file hold one element of the map? {TEMPLATE_ADVICE}"
        raise TTMError(
            f"its rows have {width} columns of numbers, but a run takes the time, then the real "
            f"and imaginary part of all d² elements of the state: 9 columns for d = 2. {advice}"
        )
    if not found[0].ordered and request.stacking is None:
        raise TTMError(
            'the file does not say how each state is listed. Set `stacking` to "row" (NumPy\'s '
            'rho.reshape(-1)) or "column" (QuTiP, MATLAB\'s rho(:)); the wrong one gives the '
            "conjugate channel."
        )
    if not found[0].ordered and request.stacking == "column":
        found = [one._replace(matrices=one.matrices.swapaxes(1, 2)) for one in found]
    if request.order is not None:
        raise TTMError("`order` is for arrays of matrices, but this is a table. Leave it out.")
    return Series(found[0], found[1].matrices if len(found) > 1 else None)


def _states_in_array(array: Shaped[np.ndarray, "..."], request: Request) -> Series:
    if array.ndim == 3 and array.shape[0] == array.shape[1] != array.shape[2] != 1:
        if request.order is None:
            raise TTMError(
                f"the array has shape {array.shape}, with time last, as Julia, Fortran and MATLAB "
                'store a (times, d, d) array. Set `order` to "column" if one of those wrote it so, '
                'or to "row" if entry [i, j, k] here is element i, j of state k.'
            )
        array = np.moveaxis(array, 2, 0)
    if array.ndim == 3 and array.shape[1] == array.shape[2] > 1:
        return Series(Contents(array.swapaxes(1, 2) if request.order == "column" else array))
    if array.ndim < 3 or array.shape[2:] == (1,):
        return _states_in_table(as_table(array.reshape(len(array), -1)), request)
    raise TTMError(
        f"the array has shape {array.shape}, but a run has (times, d, d) or (times, d²)."
    )


def _in_array(array: Shaped[np.ndarray, "..."], request: Request) -> Series:
    require_numbers(array)
    if array.size < 2 and not (request.elements and array.ndim):
        raise TTMError(f"the array has shape {array.shape}. Give the values at every time.")
    if not request.elements:
        return _states_in_array(array, request)
    is_row = array.ndim == 2 and len(array) == 1  # as MATLAB stores a vector
    return _element_in_table(as_table(array.reshape(array.size if is_row else len(array), -1)))


def _in_archive(archive: Archive, request: Request) -> Series:
    archive = with_parts_joined(archive)
    names = list(archive.shapes)
    if request.dataset is None:
        shapes = archive.shapes.items()
        if request.elements:
            names = [name for name, shape in shapes if math.prod(shape) > 1]
        else:
            names = [name for name, shape in shapes if len(shape) > 2 or len(set(shape)) > 1]
        names = [name for name in names if not clock_names([name.rpartition("/")[2]])]
    if not names:
        raise TTMError("no array in it looks like a series in time. Name one with `dataset`.")
    name = choose(names, request.dataset, "dataset")
    stored = settings_beside(archive, name)
    stacking = request.stacking or stored.get("stacking")
    if stored.get("stacking", stacking) != stacking:
        raise TTMError(f"`stacking` is {stacking}, but the file has another. Leave it out.")
    require_choice(stacking, "stacking", ("column", "row", None))
    contents, other_reading = _in_array(archive.read(name), request._replace(stacking=stacking))
    return Series(with_times(contents._replace(**stored), archive, name), other_reading)


def read_series(file: Path, request: Request) -> Series:
    match format_of(file):
        case "npz":
            with open_npz(file, request.max_bytes) as archive:
                return _in_archive(archive, request)
        case "hdf5":
            with open_hdf5(file, request.max_bytes) as reader:
                return _in_archive(hdf5_archive(reader), request)
        case "npy":
            refuse_choice(None, request.dataset)
            return _in_array(read_npy(file, request.max_bytes), request)
    refuse_choice(None, request.dataset)
    table = read_table(file, request.max_bytes, narrow=True)
    return _element_in_table(table) if request.elements else _states_in_table(table, request)
