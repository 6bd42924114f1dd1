"""Reading HDF5 within a size limit, and from the named file alone."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Shaped

from .._core.errors import TTMError
from .paths import require_size

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

# The names that other programs, such as MATLAB, give the two halves of a complex number.
_HALVES = (("r", "i"), ("re", "im"), ("real", "imag"))
# HDF5's own words for what stops it from reading a sound file.
_CAUSES = {
    "already open": "another program, or this one, has the file open for writing. Close it there, "
    "or read a copy; if the writer was killed, run `h5clear -s` on it.",
    "unable to lock": "the file cannot be locked, as on some network file systems. Set the "
    "environment variable HDF5_USE_FILE_LOCKING=FALSE, or read a local copy.",
    "version number": "the file is from a newer HDF5 than h5py has here, or else damaged. "
    "Upgrade h5py, or write it again.",
}


def is_hdf5(file: Path) -> bool:
    import h5py

    return h5py.is_hdf5(file)


def attribute(node: "Group | Dataset", name: str) -> str | complex | None:
    """A single-valued attribute as a Python value, or None."""
    if name not in node.attrs or node.attrs.get_id(name).shape not in ((), (1,)):
        return None
    value = np.asarray(node.attrs[name]).item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def path_of(group: "Group", name: str) -> str:
    return f"{group.name.rstrip('/')}/{name}"


def _is_link(group: "Group", name: str) -> bool:
    import h5py

    # A soft link may pass through an external one.
    return not isinstance(group.get(name, getlink=True), h5py.HardLink)


def is_group(group: "Group", name: str) -> bool:
    """Whether a member, which must be stored in this very file, is a group."""
    import h5py

    if group.get(name, getlink=True) is None:
        raise TTMError(
            f"{path_of(group, name)!r} is missing, so the file is incomplete. Write it again."
        )
    if _is_link(group, name):
        raise TTMError(
            f"{path_of(group, name)!r} is a soft or external link, and links are not followed. "
            "Store the data itself in the file."
        )
    return isinstance(group[name], h5py.Group)


def _missing_filters(dataset: "Dataset") -> list[str]:
    import h5py

    pipeline = dataset.id.get_create_plist()
    filters = map(pipeline.get_filter, range(pipeline.get_nfilters()))
    return [
        f"{code} {name.decode(errors='replace')[:40]}".strip()
        for code, _, _, name in filters
        if not h5py.h5z.filter_avail(code)
    ]


def _unpacked(dataset: "Dataset") -> Shaped[np.ndarray, "..."]:
    if _missing_filters(dataset):
        with contextlib.suppress(ImportError):
            import hdf5plugin  # noqa: F401 (importing it registers its filters)
    try:
        return dataset[()]
    except OSError as error:
        if missing := _missing_filters(dataset):
            raise TTMError(
                f"{dataset.name!r} is compressed by the HDF5 filter {missing[0]}, which is not "
                "installed. Run `pip install hdf5plugin`, or write the file with gzip."
            ) from error
        raise


class Reader:
    """An open file, whose arrays count against one limit."""

    def __init__(self, root: "File", max_bytes: int) -> None:
        self.root = root
        self._max_bytes = max_bytes
        self._taken = 0

    def take(self, size: int) -> None:
        self._taken += size
        require_size(self._taken, self._max_bytes, "its arrays")

    def links(self) -> list[str]:
        """The path of every member, found without entering a soft or external link."""
        links: list[str | bytes] = []
        self.root.visit_links(links.append)
        return [link for link in links if isinstance(link, str)]

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of every dataset that is stored in this file."""
        members = {name: self.root[name] for name in self.links() if not _is_link(self.root, name)}
        shapes = {name: getattr(member, "shape", None) for name, member in members.items()}
        return {name: shape for name, shape in shapes.items() if shape is not None}

    def text(self, name: str) -> str | None:
        """The value of one of the `shapes`, if it is a single string."""
        dataset = self.root[name]
        if (
            dataset.shape != ()
            or dataset.dtype.kind not in "OS"
            or dataset.external
            or dataset.is_virtual
        ):
            return None
        self.take(dataset.dtype.itemsize)
        return dataset.asstr(errors="replace")[()]

    def array(self, group: "Group", name: str) -> Shaped[np.ndarray, "..."]:
        if is_group(group, name) or not hasattr(dataset := group[name], "shape"):
            raise TTMError(f"{path_of(group, name)!r} should be a dataset. Write the file again.")
        if dataset.is_virtual or dataset.external:
            raise TTMError(
                f"{dataset.name!r} is a virtual or external dataset, whose values lie in other "
                "files. Store the data itself in this one."
            )
        halves = dataset.dtype.names or ()
        parts = [dataset.dtype[half] for half in halves] or [dataset.dtype]
        known = tuple(half.lower() for half in halves) in ((), *_HALVES)
        if dataset.shape is None or not known or any(part.kind not in "biufc" for part in parts):
            raise TTMError(
                f"{dataset.name!r} must hold numbers, but has type {dataset.dtype}. "
                "Store complex ones as a compound of `r` and `i`."
            )
        # A chunk is unpacked whole, and may be larger than its dataset.
        count = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
        self.take(count * dataset.dtype.itemsize)
        array = _unpacked(dataset)
        if halves:
            return array[halves[0]] + 1j * array[halves[1]]
        return array.astype(dataset.dtype.newbyteorder("="), copy=False)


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
        damage = f"the HDF5 file is truncated or damaged ({error}). Copy or write it again."
        causes = (cause for words, cause in _CAUSES.items() if words in str(error))
        raise TTMError(next(causes, damage)) from error
