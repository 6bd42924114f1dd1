"""Checks on paths and sizes, and writes that either finish or change nothing."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from .._core.checks.capacity import require_memory
from .._core.errors import TTMError

MAX_BYTES = 2**30

PathLike = str | bytes | os.PathLike


class MissingFileError(TTMError, FileNotFoundError):
    """Caught by handlers of either parent."""


def as_path(path: PathLike) -> Path:
    if not isinstance(path, PathLike):
        raise TTMError(
            f"`path` must be a str or a Path, but got {type(path).__name__}. "
            "The path is the first argument."
        )
    return Path(os.path.expanduser(os.fsdecode(path)))


@contextlib.contextmanager
def naming(name: object) -> Iterator[None]:
    """Report faults in the block with the name of their file, or set of files."""
    try:
        yield
    except TTMError as error:
        raise TTMError(f"{name}: {error}") from error.__cause__


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """The path of an existing file. Faults in the block are reported with the file's name."""
    file = as_path(path)
    if not file.exists():
        raise MissingFileError(f"{file}: there is no such file. Check the path.")
    with naming(file):
        if not file.is_file():
            raise TTMError("this is a directory, pipe or device. Name an ordinary file.")
        if file.stat().st_size == 0:
            raise TTMError("the file is empty. Check that the program writing it finished.")
        yield file


def require_size(size: int, max_bytes: int, what: str) -> None:
    """Refuse to read `size` bytes if they pass the limit or cannot fit."""
    if size > max_bytes:
        raise TTMError(
            f"reading {what} would take {size:,} bytes, over the size limit of {max_bytes:,}. "
            "If that is expected, raise `max_bytes`."
        )
    require_memory(size, f"Reading {what}", "Split the data over several files.", "host")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once the block has succeeded."""
    file = as_path(path)
    target = file.resolve()  # a symbolic link stays a link
    if not target.parent.is_dir():
        raise MissingFileError(f"{file}: there is no directory {target.parent}. Create it first.")
    if target.exists() and not target.is_file():
        raise TTMError(f"{file}: this is a directory, pipe or device. Name an ordinary file.")
    # Renaming would succeed even over a file that its owner has protected.
    if not os.access(target.parent, os.W_OK) or (
        target.exists() and not os.access(target, os.W_OK)
    ):
        raise TTMError(f"{file}: the file or its directory is read-only. Choose another path.")
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    temporary.touch(exist_ok=False)
    try:
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
