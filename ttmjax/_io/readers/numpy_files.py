"""NumPy's `.npy` and `.npz` files, without pickle."""

import contextlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Shaped
from numpy.lib import format as npy

from ..._core.errors import TTMError
from ..paths import require_size
from .columns import TIME_NAME, Table, read_columns
from .contents import Contents, choose_run, refuse_run

_SETTINGS = ("stacking", "dt", "period", "transient", "t0")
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


def _holds_maps(shape: tuple[int, ...]) -> bool:
    return len(shape) in (3, 4) and 1 < shape[-1] == shape[-2] == math.isqrt(shape[-1]) ** 2


def _as_contents(array: Shaped[np.ndarray, "..."], order: str | None) -> Contents:
    if array.dtype.kind not in "biufc":
        raise TTMError(f"the array must hold numbers, but has type {array.dtype}. Save it again.")
    if _holds_maps(array.shape):
        return Contents(array)
    if _holds_maps((1, *array.shape)):
        return Contents(array[None])
    if array.ndim == 2 and array.size:
        labels = [f"row {index}" for index in range(len(array))]
        return read_columns(Table(array, labels, []), order)
    raise TTMError(
        f"the array has shape {array.shape}, but maps have ([starts,] length, d², d²). "
        "If time is the last axis, move it with np.moveaxis(array, -1, 0)."
    )


def read_npy(file: Path, run: int | str | None, order: str | None, max_bytes: int) -> Contents:
    refuse_run(run)
    with _naming_damage(), file.open("rb") as stream:
        array = _read(stream, max_bytes)
    return _as_contents(array, order)


def read_npz(file: Path, run: int | str | None, order: str | None, max_bytes: int) -> Contents:
    """The array of maps, with any times and settings stored beside it."""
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
        headers = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                headers[name] = _header(stream)

        def read(name: str) -> Any:
            with archive.open(members[name]) as stream:
                return _read(stream, max_bytes)

        shapes = {name: shape for name, (shape, _) in headers.items()}
        runs = [name for name in shapes if _holds_maps(shapes[name])] or [
            name for name, (shape, dtype) in headers.items() if len(shape) > 1 or dtype.hasobject
        ]
        if not runs:
            raise TTMError(f"it holds {shapes}, but no maps. Save ([starts,] length, d², d²).")
        contents = _as_contents(read(choose_run(runs, run)), order)
        clocks = [name for name in shapes if TIME_NAME.fullmatch(name) and len(shapes[name]) == 1]
        if len(clocks) > 1:
            raise TTMError(f"each of {clocks} could be the times. Save only one of them.")
        if clocks and contents.times is None:
            contents = contents._replace(times=read(clocks[0]))
        settings = {name: read(name).item() for name in _SETTINGS if shapes.get(name) in ((), (1,))}
    if isinstance(settings.get("stacking"), bytes):
        settings["stacking"] = settings["stacking"].decode(errors="replace")
    return contents._replace(**settings)
