"""The file that lets a sweep resume.

Two lines come first: the format's name, and JSON that identifies the sweep. Then each finished
chunk is a record: its number of members, the bytes of each of its arrays, and a CRC-32. Records
are only added, so saving costs no more as the file grows, and one that a kill cut short fails its
check and is computed again.

A sweep to a tolerance has such a section for each of its passes, one after another. There the
plan of the pass follows the two lines, as a note.
"""

import contextlib
import json
import os
import struct
import time
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import UInt8

from ..._core.errors import TTMError
from .fingerprint import digest

_NAME = b"ttmjax sweep checkpoint\n"
_VERSION = 2  # version 1 does not describe the results
_COUNT = struct.Struct("<Q")
_CHECK = struct.Struct("<I")
_LONGEST_NOTE = 2**28
_SECONDS_BETWEEN_SYNCS = 5.0
_START_AGAIN = "Give another path, or delete the file to start again."
_TRUST = (
    "If it still computes the same, as after an upgrade, pass trust_checkpoint=True to keep the "
    "saved results. Otherwise give another path, or delete the file to start again."
)


def as_path(checkpoint: object) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TTMError(f"`checkpoint` must be a file's path, but got {checkpoint!r:.60}.")
    return Path(checkpoint).expanduser()


def row_bytes(array: np.ndarray, start: int, stop: int) -> UInt8[np.ndarray, " bytes"]:
    """A writable view of some members of a contiguous array."""
    return array[start:stop].reshape(-1).view(np.uint8)


def _read_header(file: BinaryIO) -> dict[str, object] | None:
    header = None
    if file.read(len(_NAME)) == _NAME:
        with contextlib.suppress(ValueError, RecursionError):
            header = json.loads(file.readline(4096))
    return header if isinstance(header, dict) else None


def _read_note(file: BinaryIO, header: dict[str, object]) -> str:
    """Empty if there is none, or it is damaged."""
    if "note" not in header:
        return ""
    note = file.readline(_LONGEST_NOTE).decode(errors="replace").removesuffix("\n")
    return note if digest(note) == header.get("note") else ""


class Section(NamedTuple):
    """The part of a checkpoint that one pass over members keeps."""

    path: Path
    trusted: bool
    begin: int = 0
    note: str = ""  # one line

    def saved_note(self) -> str:
        """The note that the file holds here, if any."""
        with contextlib.suppress(OSError):
            if self.path.is_file():
                with self.path.open("rb") as file:
                    file.seek(self.begin)
                    return _read_note(file, _read_header(file) or {})
        return ""


class Checkpoint:
    """Keeps the first rows of `results` in a file. `load` comes before any `save`."""

    def __init__(
        self, section: Section, digests: dict[str, str], results: Sequence[np.ndarray]
    ) -> None:
        self._path, self._trusted, self._begin, self._note = section
        shapes = digest([(array.dtype.name, array.shape[1:]) for array in results])
        self._header: dict[str, object] = {"version": _VERSION, **digests, "results": shapes}
        if self._note:
            self._header["note"] = digest(self._note)
        self._results = results
        self.end = 0
        self._synced = time.monotonic()

    def load(self) -> int:
        """Fill in the members that are saved, and count them. A new file has none."""
        with self._explained():
            if not self._path.exists() or (self._path.is_file() and not self._path.stat().st_size):
                self._create()
            if self._begin:
                self._open_later_section()
            with self._path.open("rb") as file:
                file.seek(self._begin)
                # Records are checked against the header as it was written, which never changes.
                self._header = self._accepted_header(file)
                done = 0
                while True:
                    self.end = file.tell()
                    if not (count := self._read_record(file, self._header, done)):
                        return done
                    done += count

    def save(self, start: int, stop: int) -> None:
        """Add the members that follow those already saved."""
        parts = [row_bytes(array, start, stop).data for array in self._results]
        with self._explained(), self._path.open("r+b") as file:
            file.seek(self.end)
            file.write(_COUNT.pack(stop - start))
            file.writelines(parts)
            file.write(self._check(self._header, start, stop))
            file.flush()
            self.end = file.tell()
            # Flushing survives a kill. Only a sync survives a power cut, but it is slow.
            finished = stop == len(self._results[0])
            if finished or time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise TTMError(
                f"`checkpoint` {str(self._path)!r} cannot be used: {error.strerror}. "
                "Name a file in a writable directory that exists and has room."
            ) from error

    def _opening(self) -> bytes:
        lines = [json.dumps(self._header), *filter(None, [self._note])]
        return _NAME + "".join(f"{line}\n" for line in lines).encode()

    def _open_later_section(self) -> None:
        """The first section has shown whose file this is, so what does not fit here is stale."""
        with self._path.open("rb") as file, contextlib.suppress(TTMError):
            file.seek(self._begin)
            self._accepted_header(file)
            return
        with self._path.open("r+b") as file:
            file.truncate(self._begin)
            file.seek(self._begin)
            file.write(self._opening())

    def _create(self) -> None:
        target = self._path.resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("xb") as file:
                file.write(self._opening())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def _refusal(self, fault: str, remedy: str = _START_AGAIN) -> TTMError:
        return TTMError(f"`checkpoint` {str(self._path)!r} {fault}. It was left as it is. {remedy}")

    def _accepted_header(self, file: BinaryIO) -> dict[str, object]:
        if (header := _read_header(file)) is None:
            raise self._refusal("is not a sweep's checkpoint, or its beginning is damaged")
        if header.get("version") not in (1, _VERSION):
            raise self._refusal("is in a format that this version of ttmjax cannot read")
        if ("note" in header) != bool(self._note) or _read_note(file, header) != self._note:
            raise self._refusal("belongs to a sweep with another `tol`, or its plan is damaged")
        differs = {key: header.get(key) != value for key, value in self._header.items()}
        if differs["parameters"]:
            raise self._refusal("belongs to a sweep over different parameters")
        if differs["function"] and not self._has_same_results(header, file):
            raise self._refusal(
                "belongs to a sweep of a different function, whose results have other shapes or "
                "types, so trust_checkpoint=True cannot accept it"
            )
        if differs["function"] and not self._trusted:
            raise self._refusal(
                "belongs to a sweep of a different function: its code, a value that it closes "
                "over, or the version of JAX or ttmjax has changed",
                _TRUST,
            )
        return header

    def _has_same_results(self, header: dict[str, object], file: BinaryIO) -> bool:
        if header["version"] != 1:
            return header.get("results") == self._header["results"]
        # A record passes its check only if a member's results take as many bytes as they did.
        first = file.tell()
        same = bool(self._read_record(file, header, 0)) or file.tell() == first
        file.seek(first)
        return same

    def _check(self, header: dict[str, object], start: int, stop: int) -> bytes:
        # The seed ties a record to its sweep and its place.
        check = zlib.crc32(json.dumps([header, start, stop], sort_keys=True).encode())
        for array in self._results:
            check = zlib.crc32(row_bytes(array, start, stop).data, check)
        return _CHECK.pack(check)

    def _read_record(self, file: BinaryIO, header: dict[str, object], start: int) -> int:
        """How many members the next record held; 0 if it is missing or damaged."""
        field = file.read(_COUNT.size)
        count = _COUNT.unpack(field)[0] if len(field) == _COUNT.size else 0
        if start + count > len(self._results[0]):
            return 0
        for array in self._results:
            file.readinto(row_bytes(array, start, start + count).data)  # type: ignore[attr-defined]
        return count if file.read(_CHECK.size) == self._check(header, start, start + count) else 0
