"""Reading HDF5 within a size limit, and from the named file alone."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from .._core.errors import TTMError
from .paths import require_size


def is_hdf5(file: Path) -> bool:
    import h5py

    return h5py.is_hdf5(file)


def attribute(node: Any, name: str) -> Any:
    """A single-valued attribute as a Python value, or None."""
    if name not in node.attrs or node.attrs.get_id(name).shape not in ((), (1,)):
        return None
    value = np.asarray(node.attrs[name]).item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _member(group: Any, name: str, kind: type) -> Any:
    import h5py

    where = f"{group.name.rstrip('/')}/{name}"
    link = group.get(name, getlink=True)
    if link is None:
        raise TTMError(f"{where!r} is missing, so the file is incomplete. Write it again.")
    # A soft link may pass through an external one.
    if not isinstance(link, h5py.HardLink):
        raise TTMError(
            f"{where!r} is a soft or external link, and links are not followed. "
            "Store the data itself in the file."
        )
    if not isinstance(member := group[name], kind):
        raise TTMError(f"{where!r} should be a {kind.__name__.lower()}. Write the file again.")
    return member


def subgroup(group: Any, name: str) -> Any:
    import h5py

    return _member(group, name, h5py.Group)


class Reader:
    """An open file, whose arrays count against one limit."""

    def __init__(self, root: Any, max_bytes: int) -> None:
        self.root = root
        self._max_bytes = max_bytes
        self._taken = 0

    def array(self, group: Any, name: str) -> Shaped[np.ndarray, "..."]:
        import h5py

        dataset = _member(group, name, h5py.Dataset)
        if dataset.is_virtual or dataset.external:
            raise TTMError(
                f"{dataset.name!r} is a virtual or external dataset, whose values lie in other "
                "files. Store the data itself in this one."
            )
        if dataset.shape is None or dataset.dtype.kind not in "biufc":
            raise TTMError(
                f"{dataset.name!r} must hold numbers, but has type {dataset.dtype}. "
                "Store complex ones as a compound of `r` and `i`."
            )
        # A chunk is unpacked whole, and may be larger than its dataset.
        count = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
        self._taken += count * dataset.dtype.itemsize
        require_size(self._taken, self._max_bytes, "its arrays")
        return dataset[()].astype(dataset.dtype.newbyteorder("="), copy=False)


@contextlib.contextmanager
def open_hdf5(file: Path, max_bytes: int) -> Iterator[Reader]:
    import h5py

    try:
        with h5py.File(file, "r") as root:
            yield Reader(root, max_bytes)
    except (TTMError, PermissionError):
        raise
    except BlockingIOError as error:
        raise TTMError("another program is writing this file. Wait, or read a copy.") from error
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise TTMError(
            f"the HDF5 file is truncated or damaged ({error}). Copy or write it again."
        ) from error
