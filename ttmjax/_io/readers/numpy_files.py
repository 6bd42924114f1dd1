"""NumPy's `.npy` and `.npz` files, without pickle."""

import contextlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Shaped
from numpy.lib import format as npy

from ..._core.errors import TTMError
from ..paths import require_size
from .archives import Archive

_DAMAGE = (ValueError, EOFError, RuntimeError, tokenize.TokenError, zipfile.BadZipFile, zlib.error)


@contextlib.contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except TTMError:
        raise
    except (OSError, *_DAMAGE) as error:
        raise TTMError(
            f"the NumPy file is truncated or damaged ({error}). Copy or write it again."
        ) from error


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and dtype that an array declares, which fix the memory that reading it takes."""
    # NumPy checks the length of a header only after reading it.
    start = stream.read(12)
    if start[6:7] != b"\x01" and start[10:].strip(b"\0"):
        raise ValueError("no valid header")
    stream.seek(0)
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    stream.seek(0)
    return shape, dtype


def _read(stream: IO[bytes], max_bytes: int) -> Shaped[np.ndarray, "..."]:
    shape, dtype = _header(stream)
    if dtype.hasobject:
        raise TTMError(
            "it holds pickled Python objects, which could run code and are never loaded. "
            "Save plain numbers, such as np.array([m.full() for m in maps]) for Qobj maps."
        )
    require_size(math.prod(shape) * dtype.itemsize, max_bytes, f"an array of shape {shape}")
    return npy.read_array(stream, allow_pickle=False)


def read_npy(file: Path, max_bytes: int) -> Shaped[np.ndarray, "..."]:
    with _naming_damage(), file.open("rb") as stream:
        return _read(stream, max_bytes)


@contextlib.contextmanager
def open_npz(file: Path, max_bytes: int) -> Iterator[Archive]:
    with _naming_damage(), zipfile.ZipFile(file) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise TTMError(
                "this is a spreadsheet or a zip archive with no NumPy arrays. "
                "Export the table as CSV, or unpack the archive."
            )
        # Only these two methods are unpacked a bounded piece at a time.
        if {m.compress_type for m in members.values()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise TTMError("its compression is not NumPy's. Write it with np.savez_compressed.")
        require_size(sum(m.file_size for m in members.values()), max_bytes, "its unpacked arrays")
        if any(member.flag_bits & 1 for member in members.values()):
            raise TTMError("the archive is encrypted. Unpack it with its password.")
        shapes = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                shapes[name], _ = _header(stream)

        def read(name: str) -> Shaped[np.ndarray, "..."]:
            with archive.open(members[name]) as stream:
                return _read(stream, max_bytes)

        yield Archive(shapes, read)
