"""Files of named arrays, `.npz` or HDF5, in which times and settings lie beside the data."""

import math
import posixpath
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from ..._core.errors import TTMError, warn
from .clocks import clock_names, may_be_temperature
from .columns import Table, read_columns
from .contents import Contents, choose

_SETTINGS = ("stacking", "dt", "period", "transient", "t0")
_REAL = re.compile(r"(?<![a-zA-Z])(re|RE)(al|AL)?(?![a-z])|Re(al)?(?![a-z])")
_IMAGINARY = re.compile(r"(?<![a-zA-Z])(im|IM)(ag|AG|aginary)?(?![a-z])|Im(ag|aginary)?(?![a-z])")


class Archive(NamedTuple):
    shapes: dict[str, tuple[int, ...]]
    read: Callable[[str], Shaped[np.ndarray, "..."]]


def with_parts_joined(archive: Archive) -> Archive:
    """Arrays such as `rho_re` and `rho_im` as one complex array, under the first name."""
    shapes = archive.shapes
    imaginary = {_IMAGINARY.sub("*", name): name for name in shapes if _IMAGINARY.search(name)}
    partners = {name: imaginary.get(_REAL.sub("*", name)) for name in shapes}
    pairs = {k: other for k, other in partners.items() if other and shapes[other] == shapes[k]}

    def read(name: str) -> Shaped[np.ndarray, "..."]:
        if name not in pairs:
            return archive.read(name)
        parts = archive.read(name), archive.read(pairs[name])
        for part in parts:
            require_numbers(part)
        return parts[0] + 1j * parts[1]

    joined = set(pairs.values())
    return Archive({name: shape for name, shape in shapes.items() if name not in joined}, read)


def holds_maps(shape: tuple[int, ...]) -> bool:
    return len(shape) in (3, 4) and 1 < shape[-1] == shape[-2] == math.isqrt(shape[-1]) ** 2


def require_numbers(array: Shaped[np.ndarray, "..."]) -> None:
    if array.dtype.kind not in "biufc":
        raise TTMError(f"the array must hold numbers, but has type {array.dtype}. Save it again.")


def as_table(array: Shaped[np.ndarray, "rows columns"]) -> Table:
    return Table(array, [f"row {index}" for index in range(len(array))], [])


def maps_in_array(array: Shaped[np.ndarray, "..."], order: str | None) -> Contents:
    require_numbers(array)
    if holds_maps(array.shape):
        return Contents(array)
    if holds_maps((1, *array.shape)):
        return Contents(array[None])
    if array.ndim == 2 and array.size:
        return read_columns(as_table(array), order)
    raise TTMError(
        f"the array has shape {array.shape}, but maps have ([starts,] length, d², d²). "
        "If time is the last axis, move it with np.moveaxis(array, -1, 0). If it is one run of "
        "states, name all the files of its set; if it is all the runs, use Maps.from_trajectories."
    )


def _neighbours(archive: Archive, name: str) -> Iterator[dict[str, str]]:
    """The full names of the arrays beside `name`, and then of those in each group above."""
    while name.strip("/"):
        name = posixpath.dirname(name)
        beside = (path for path in archive.shapes if posixpath.dirname(path) == name)
        yield {posixpath.basename(path): path for path in beside}


def _clock(archive: Archive, members: dict[str, str], count: int) -> str | None:
    shapes = {name: archive.shapes[path] for name, path in members.items()}
    sizes = {name: math.prod(shape) for name, shape in shapes.items() if shape}
    # A single number, or a T of another length, is a parameter of the model.
    clocks = clock_names(
        name
        for name, size in sizes.items()
        if size == max(shapes[name])
        and (size in (count, count + 1) or (size > 1 and not may_be_temperature(name)))
    )
    clocks = [name for name in clocks if sizes[name] in (count, count + 1)] or clocks
    if len(clocks) > 1:
        raise TTMError(f"each of {clocks} could be the times. Save only one of them.")
    return clocks[0] if clocks else None


def with_times(contents: Contents, archive: Archive, name: str) -> Contents:
    """The contents of the array `name`, with the nearest times unless it holds its own."""
    for members in _neighbours(archive, name) if contents.times is None else ():
        if clock := _clock(archive, members, contents.matrices.shape[-3]):
            return contents._replace(times=archive.read(members[clock]).ravel(), clock=clock)
    return contents


def settings_beside(archive: Archive, name: str) -> dict[str, Any]:
    """The nearest value of each setting, as yet unchecked."""
    settings = {}
    for members in reversed(list(_neighbours(archive, name))):
        for key in _SETTINGS:
            if key in members and math.prod(archive.shapes[members[key]]) == 1:
                value = archive.read(members[key]).item()
                settings[key] = (
                    value.decode(errors="replace") if isinstance(value, bytes) else value
                )
    for key in ("period", "transient"):
        if isinstance(settings.get(key), float):
            warn(
                f"The file's {key!r}, {settings.pop(key):.6g}, is no count of steps and is left "
                "aside. A driven process needs `grid`, and maps from each of its starts."
            )
    return settings


def maps_in_archive(
    archive: Archive, run: int | str | None, dataset: str | None, order: str | None
) -> Contents:
    """The only array of maps, or the one that `run` or `dataset` chooses."""
    archive = with_parts_joined(archive)
    shapes = archive.shapes
    names = [name for name in shapes if holds_maps(shapes[name])]
    names = names or [name for name in shapes if len(shapes[name]) > 1] or list(shapes)
    name = choose(names, run) if dataset is None else choose(list(shapes), dataset, "dataset")
    contents = maps_in_array(archive.read(name), order)._replace(**settings_beside(archive, name))
    return with_times(contents, archive, name)
