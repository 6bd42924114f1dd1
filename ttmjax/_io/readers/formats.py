"""The format of a file, from its first bytes. Its name plays no part."""

from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Shaped

from ..._core.errors import TTMError
from ..hdf5 import Reader, is_hdf5
from .archives import Archive

# What people get by mistake when they fetch published data, or have forgotten to convert.
_IMPOSTORS = {
    (b"version https://git-lfs",): "a Git LFS pointer, and not the data. Run `git lfs pull`.",
    (b"<!doctype html", b"<html"): "a web page, and not the data. Download the raw file.",
    (b"matlab 5.0 mat-file",): "an older MATLAB file. Save it with -v7.3, which is HDF5.",
    (b"\x1f\x8b", b"bzh9", b"\xfd7zxz", b"(\xb5/\xfd"): "a compressed file. Unpack it first.",
    (b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code and is never loaded. "
    "Save plain numbers with np.save.",
}


def format_of(file: Path) -> Literal["npy", "npz", "hdf5", "text"]:
    with file.open("rb") as stream:
        start = stream.read(64)
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if is_hdf5(file):
        return "hdf5"
    for marks, cause in _IMPOSTORS.items():
        if start.lstrip().lower().startswith(marks):
            raise TTMError(f"this is {cause}")
    return "text"


def hdf5_archive(reader: Reader) -> Archive:
    def read(name: str) -> Shaped[np.ndarray, "..."]:
        text = reader.text(name)
        return reader.array(reader.root, name) if text is None else np.array(text)

    return Archive(reader.shapes(), read)
