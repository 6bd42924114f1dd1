"""Which files a `path` names: one, a set of runs, or one for each element of the map."""

import glob
import itertools
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, cast

from .._core.errors import TTMError
from .paths import MissingFileError, PathLike, as_path

Source = PathLike | Iterable[PathLike] | Mapping[tuple[int, ...], PathLike]

_FIELD = re.compile(r"\{([a-z]+)\}")
_INDICES = (("i", "j", "k", "l"), ("row", "column"))
TEMPLATE_ADVICE = (
    "Mark the indices in the name, as in 'U_{i}{j}{k}{l}.dat' for <i|Λ(|k><l|)|j>, or in "
    "'U_{row}_{column}.dat' for an entry of the superoperator."
)


class FileSet(NamedTuple):
    """The files, and a name for them all. Those of elements are in the order of their indices."""

    files: list[Path]
    name: str
    indices: int = 0  # how many label an element; none for runs


def _matches(pattern: str) -> list[Path]:
    """Only `*` and `?` are special, as brackets are common in the names of data."""
    found = sorted(glob.glob(re.sub(r"\*+", "*", pattern).replace("[", "[[]")))
    return [Path(name) for name in found if not os.path.isdir(name)]


def _indexed(template: str, fields: tuple[str, ...]) -> dict[tuple[int, ...], Path]:
    parts = _FIELD.split(template)
    # Indices that touch have a digit each.
    digits = "[0-9]" if "}{" in template else "[0-9]{1,4}"
    expression, seen = "", set()
    for text, field in itertools.zip_longest(parts[::2], parts[1::2]):
        expression += re.escape(text).replace(r"\*", ".*").replace(r"\?", ".")
        if field:
            expression += f"(?P={field})" if field in seen else f"(?P<{field}>{digits})"
            seen.add(field)
    shortest = re.compile(expression.replace(".*", ".*?"))
    files: dict[tuple[int, ...], Path] = {}
    for file in _matches(_FIELD.sub("*", template)):
        if (match := re.fullmatch(expression, str(file))) and (
            other := shortest.fullmatch(str(file))
        ):
            key = tuple(int(match[field]) for field in fields)
            if match.groupdict() != other.groupdict():
                raise TTMError(
                    f"{file}: the indices could stand at several places in this name. "
                    "Write out more of it, in place of `*`."
                )
            if files.setdefault(key, file) != file:
                raise TTMError(
                    f"{files[key]} and {file} both hold the element {key}. "
                    "Write out more of their names, so that one set matches."
                )
    return files


def _complete(files: Mapping[tuple[int, ...], Path], name: str, fields: tuple[str, ...]) -> FileSet:
    """The elements in order. Indices count from 0 if any is 0, and otherwise from 1."""
    first = min(1, *map(min, files))
    size = max(2, 1 + max(map(max, files)) - first)
    if len(fields) == 2:
        size = next(d * d for d in itertools.count(2) if d * d >= size)
    expected = itertools.product(range(first, first + size), repeat=len(fields))
    if (key := next((key for key in expected if key not in files), None)) is None:
        return FileSet([files[key] for key in sorted(files)], name, len(fields))
    missing = _FIELD.sub(lambda match: str(key[fields.index(match[1])]), name)
    raise MissingFileError(
        f"{f'the element {key}' if missing == name else missing} is missing: indices from {first} "
        f"to {first + size - 1} need {size ** len(fields)} files, but there are {len(files)}. "
        "Supply every element, those that are zero too."
    )


def _from_template(template: str) -> FileSet:
    named = set(_FIELD.findall(template))
    fields = next((fields for fields in _INDICES if named == set(fields)), None)
    if fields is None:
        raise MissingFileError(
            f"{template}: there is no such file, and {sorted(named)} are not the indices of an "
            f"element. {TEMPLATE_ADVICE} For runs, use `*`."
        )
    if not (files := _indexed(template, fields)):
        raise MissingFileError(
            f"{template}: no file matches. Check the path; each index stands for digits."
        )
    return _complete(files, template, fields)


def _is_key(key: object, length: int) -> bool:
    is_index = lambda k: isinstance(k, numbers.Integral) and 0 <= int(k) < 10**4
    return isinstance(key, tuple) and len(key) == length and all(map(is_index, key))


def _from_mapping(paths: Mapping[tuple[int, ...], PathLike]) -> FileSet:
    for fields in _INDICES:
        if all(_is_key(key, len(fields)) for key in paths):
            return _complete({key: as_path(path) for key, path in paths.items()}, "the set", fields)
    raise TTMError(
        "The keys of `path` must all be indices (i, j, k, l), for <i|Λ(|k><l|)|j>, or all "
        "(row, column). Give runs as a list."
    )


def find_files(path: Source) -> FileSet:
    """A file that exists is taken as named, whatever signs its name holds."""
    if isinstance(path, Iterable) and not isinstance(path, PathLike | Mapping):
        path = list(path)
    if isinstance(path, list | Mapping) and not path:
        raise MissingFileError("`path` lists no files. Check the pattern that gave the list.")
    if isinstance(path, Mapping):
        return _from_mapping(path)
    if isinstance(path, list):
        if len(path) == 1:
            return find_files(path[0])
        files = [file for item in path for file in find_files(as_path(item)).files]
        return FileSet(files, f"{files[0]} and the rest of its set")
    file = as_path(cast(PathLike, path))
    if os.path.exists(file) or not re.search(r"[*?]|\{[a-z]+\}", name := str(file)):
        return FileSet([file], str(file))
    if _FIELD.search(name):
        return _from_template(name)
    if not (files := _matches(name)):
        raise MissingFileError(f"{name}: no file matches. Check the path.")
    return FileSet(files, name)
