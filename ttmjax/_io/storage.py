"""Our own HDF5 files. The layout follows the classes' fields, and docs/files.md describes it."""

import dataclasses
import math
import os
import typing
from typing import Any

import equinox as eqx
import numpy as np

from .._core.checks.arguments import as_array, as_count
from .._core.checks.tracing import is_concrete
from .._core.errors import TTMError
from .._core.grid import Grid
from .._dilated.references.trainable import TrainableReference
from .._operational.maps.maps import Maps
from .._operational.propagation.solution import Solution
from .._operational.tensors.tensors import FitReport, Tensors
from .._workflows.optimize.optimize import OptimizedReference
from .hdf5 import Reader, attribute, is_hdf5, open_hdf5, subgroup
from .paths import MAX_BYTES, as_path, reading, replacing

_FORMAT = "ttmjax"
_VERSION = 1
_REFERENCE = "reference"  # a plain array

# The only classes that a file can ask for. Each field is an array, a static int, bool, float or
# str, or another of these. The names, and those of the fields, are part of the format.
_CLASSES: dict[str, type] = {
    "FitReport": FitReport,
    "Grid": Grid,
    "Maps": Maps,
    "OptimizedReference": OptimizedReference,
    "Solution": Solution,
    "Tensors": Tensors,
    "TrainableReference": TrainableReference,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}


def _fits(obj: Any) -> bool:
    """Whether the fields agree with each other. Any leading axes are those of a batch."""
    if isinstance(obj, Grid):
        points = obj.points is None or np.shape(obj.points)[-1:] == (obj.starts + 1,)
        spacing = np.isrealobj(obj.dt) and (np.ndim(obj.dt) > 0 or obj.dt > 0)
        return bool(obj.period >= 1 and obj.transient >= 0 and points and spacing)
    if isinstance(obj, Maps | Tensors):
        shape, opening = obj.array.shape, getattr(obj, "opening", None)
        return (
            len(shape) >= 4
            and obj.array.dtype.kind == "c"
            and shape[-4] == obj.grid.starts
            and shape[-3] > 0
            and shape[-2] == shape[-1] == math.isqrt(shape[-1]) ** 2
            and (opening is None or opening.shape[-2:] == shape[-2:])
        )
    if isinstance(obj, Solution):
        times = obj.times.shape[-1:]
        states = obj.states is None or obj.states.shape[-3:-2] == times
        return states and obj.expect.shape[-1:] == times
    return True


def _require_fit(obj: Any) -> None:
    if not _fits(obj):
        raise TTMError(
            f"the fields of this {type(obj).__name__} do not fit together in shape or range. "
            "Build it with ttmjax's own functions, and save it unchanged."
        )


def _write_array(group: Any, name: str, value: Any) -> None:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TTMError(
            f"`obj` cannot be saved: its field `{name}` does not hold numbers. "
            "For a gradient, save the arrays that you need with numpy.savez."
        )
    # Checksums need chunks, which scalars and empty arrays cannot have.
    group.create_dataset(name, data=array, fletcher32=array.ndim > 0 and array.size > 0)


def _write_module(group: Any, obj: Any) -> None:
    _require_fit(obj)
    group.attrs["class"] = _NAMES[type(obj)]
    for field in dataclasses.fields(obj):
        value = getattr(obj, field.name)
        if value is None:
            continue
        if field.metadata.get("static"):
            group.attrs[field.name] = value
        elif type(value) in _NAMES:
            _write_module(group.create_group(field.name), value)
        else:
            _write_array(group, field.name, value)


def _read_module(reader: Reader, group: Any, cls: type) -> Any:
    obj: Any = object.__new__(cls)  # as JAX rebuilds a pytree, so that batches pass
    hints = typing.get_type_hints(cls)
    for field in dataclasses.fields(cls):
        name = field.name
        types = typing.get_args(hints[name]) or (hints[name],)
        if type(None) in types and name not in group.attrs and name not in list(group):
            value = None
        elif field.metadata.get("static"):
            value = attribute(group, name)
            if not (type(value) in types or (type(value) is int and float in types)):
                raise TTMError(
                    f"the attribute {name!r} of {group.name!r} is missing or of the wrong type. "
                    "Write the file again."
                )
        elif types[0] in _NAMES:
            value = _read_module(reader, subgroup(group, name), types[0])
        else:
            value = reader.array(group, name)
        object.__setattr__(obj, name, value)
    _require_fit(obj)
    return obj


def _as_reference(obj: Any) -> Any:
    plain = not isinstance(obj, eqx.Module | dict | str) or hasattr(obj, "to_jax")
    array = as_array(obj, "obj") if plain and (hasattr(obj, "shape") or not callable(obj)) else None
    if array is None or array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise TTMError(
            f"`obj` must be one of {', '.join(_CLASSES)} or a reference of shape ([starts,] e, e), "
            f"but got {type(obj).__name__ if array is None else f'shape {array.shape}'}. "
            "Files hold no code: evaluate a function of time at the grid's starts."
        )
    return array


def save(path: str | os.PathLike, obj: Any) -> None:
    """Write `Maps`, `Tensors`, a `Solution` or a reference to an HDF5 file.

    A reference is an array `([starts,] e, e)`, a `TrainableReference` or an optimised one.
    Batches from `vmap` are accepted. An existing file is replaced only once the new one is whole.

    >>> tj.save("reference.h5", np.eye(2) / 2)
    >>> tj.load("reference.h5").tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    import h5py

    path = as_path(path)
    if not is_concrete(obj):
        raise TTMError("`obj` is traced. Return it from jit, vmap or grad, and save it there.")
    reference = None if type(obj) in _NAMES else _as_reference(obj)
    # The format of HDF5 1.8 is the oldest whose metadata has checksums.
    with replacing(path) as temporary, h5py.File(temporary, "w", libver=("v108", "v108")) as root:
        root.attrs.update(format=_FORMAT, version=_VERSION)
        if reference is None:
            _write_module(root, obj)
        else:
            root.attrs["class"] = _REFERENCE
            _write_array(root, "array", reference)


def is_ours(reader: Reader) -> bool:
    return attribute(reader.root, "format") == _FORMAT


def is_saved(path: Any) -> bool:
    """Whether `save` wrote the file."""
    with reading(path) as file:
        if not is_hdf5(file):
            return False
        with open_hdf5(file, MAX_BYTES) as reader:
            return is_ours(reader)


def read_object(reader: Reader) -> Any:
    """What one of our files holds."""
    version, name = attribute(reader.root, "version"), attribute(reader.root, "class")
    if not isinstance(version, int) or version < 1:
        raise TTMError(f"its format version is {version!r}, so it is damaged. Write it again.")
    if version > _VERSION:
        raise TTMError(
            f"its format version is {version}, newer than the version {_VERSION} that this "
            "release reads. Upgrade ttmjax."
        )
    if name == _REFERENCE:
        return reader.array(reader.root, "array")
    if name not in _CLASSES:
        raise TTMError(f"it holds a {name!r}, which this release does not know. Upgrade ttmjax.")
    return _read_module(reader, reader.root, _CLASSES[name])


def load(path: str | os.PathLike, *, max_bytes: int = MAX_BYTES) -> Any:
    """What `save` wrote, bit for bit, with NumPy arrays as leaves. Loading runs no code.

    A file whose arrays exceed `max_bytes` (1 GiB) is refused before they are read.

    >>> decay = [np.diag([1, 0.9, 0.9, 1])]
    >>> tj.save("maps.h5", tj.Maps.from_superoperators(decay, tj.Grid(0.1), stacking="column"))
    >>> tj.load("maps.h5").array.shape
    (1, 1, 4, 4)
    """
    max_bytes = as_count(max_bytes, "max_bytes", 1)
    if not is_saved(path):
        raise TTMError(
            f"{as_path(path)}: this is not an HDF5 file written by ttmjax.save. "
            "For maps from another program, use ttmjax.read_maps."
        )
    with reading(path) as file, open_hdf5(file, max_bytes) as reader:
        return read_object(reader)
