"""Our own HDF5 files."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Shaped

from .._core.checks.arguments import as_array, as_count
from .._core.checks.tracing import is_concrete
from .._core.errors import TTMError
from .equilibria import without_models
from .hdf5 import Reader, attribute, is_hdf5, open_hdf5
from .layout import VERSION, class_name, read_object, write_array, write_object
from .paths import MAX_BYTES, PathLike, as_path, reading, replacing

_FORMAT = "ttmjax"
_REFERENCE = "reference"  # a plain array


def _as_reference(obj: object) -> Shaped[np.ndarray, "... e e"]:
    plain = not isinstance(obj, eqx.Module | dict | str) or hasattr(obj, "to_jax")
    array = as_array(obj, "obj") if plain and (hasattr(obj, "shape") or not callable(obj)) else None
    if array is None or array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise TTMError(
            "`obj` must be maps, tensors, a result such as a solution, an equilibrium or a "
            "spectrum, or a reference of shape ([starts,] e, e), "
            f"but got {type(obj).__name__ if array is None else f'shape {array.shape}'}. "
            + (
                "Files hold no code: evaluate a function of time at the grid's starts."
                if callable(obj)
                else "For the values of a spectrum or a correlation, pass full_output=True there."
            )
        )
    return np.asarray(array)


def save(path: PathLike, obj: object) -> None:
    """Write maps, tensors, a result or a reference to HDF5.

    A result is a solution, equilibrium, prepared state, kernel, master equation, superchannel,
    effective generator, or the full output of a correlation or a spectrum.
    A reference is an array `([starts,] e, e)`, a trainable, correlated or optimised one.
    A solution's `joint` may be saved with it, or alone.
    Batches from `vmap` are accepted. An existing file is replaced only once the new one is whole.

    >>> tj.save("reference.h5", np.eye(2) / 2)
    >>> tj.load("reference.h5").tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    import h5py

    path = as_path(path)
    if not is_concrete(obj):
        raise TTMError("`obj` is traced. Return it from jit, vmap or grad, and save it there.")
    obj = without_models(obj)
    reference = None if class_name(obj) else _as_reference(obj)
    # The format of HDF5 1.8 is the oldest whose metadata has checksums.
    with replacing(path) as temporary, h5py.File(temporary, "w", libver=("v108", "v108")) as root:
        root.attrs.update(format=_FORMAT, version=VERSION)
        if reference is None:
            write_object(root, obj)
        else:
            root.attrs["class"] = _REFERENCE
            write_array(root, "array", reference)


def is_ours(reader: Reader) -> bool:
    return attribute(reader.root, "format") == _FORMAT


def is_saved(path: PathLike) -> bool:
    """Whether `save` wrote the file."""
    with reading(path) as file:
        if not is_hdf5(file):
            return False
        with open_hdf5(file, MAX_BYTES) as reader:
            return is_ours(reader)


def read_saved(reader: Reader) -> object:
    """What one of our files holds."""
    version = attribute(reader.root, "version")
    if not isinstance(version, int) or version < 1:
        raise TTMError(f"its format version is {version!r}, so it is damaged. Write it again.")
    if version > VERSION:
        raise TTMError(
            f"its format version is {version}, newer than the version {VERSION} that this "
            "release reads. Upgrade ttmjax."
        )
    if attribute(reader.root, "class") == _REFERENCE:
        return reader.array(reader.root, "array")
    return read_object(reader, reader.root, version)


def load(path: PathLike, *, max_bytes: int = MAX_BYTES) -> Any:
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
        return read_saved(reader)
