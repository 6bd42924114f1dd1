"""Tables of numbers, from text as programs, spreadsheets and editors save it."""

import cmath
import codecs
import collections
import io
import re
import unicodedata
from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from ..._core.errors import TTMError
from ..paths import require_size
from .columns import FEWEST_COLUMNS, Table, column_count_error

# Decoding and parsing take several times the file's size in memory.
_TEXT_COST = 8
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans("\u2212\u2013", "--", "\ufeff\u200b\u200e\u200f\x1a")
# A spreadsheet's #N/A or #DIV/0! is a bad cell and no comment.
_COMMENT = re.compile(r"""(?:^"?|\s)(?:#(?!N/A|[A-Z/0]{3,6}[!?])|[!%]|//)|(?<=\d)#""")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = r"[\d.]++(?:[eEdD][+-]?\d++)?"
_PAIR = re.compile(rf"\(\s*([+-]?{_DECIMAL})\s*,\s*\+?(-?{_DECIMAL})\s*\)")  # Fortran, C++
_IMAGINARY = re.compile(rf"(?<=[\d.]) ?([+-]) ?({_DECIMAL})\*?(?:im|[ijI])\b")  # Julia, MATLAB
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*+\.\d++(?![\deE+-]*j))")  # full fixed-width fields
_EXPONENT = re.compile(r"(?<=[\d.])(?:[dDqQ]|\*\^|(?=[+-]\d{3}$))")  # 1D-3, 1*^-3, 1.0-100
_SPACED = re.compile(r"[^,\s]\s++[^,\s]")
_QUOTED_OR_BRACKETED = r""""[^"]*+"|\([^()]*+\)|\[[^\[\]]*+\]"""


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if encoding is None and abs(even - odd) > min(len(data), 4096) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    # Numbers are ASCII in every code page, so only titles and comments can be garbled.
    text = data.decode(encoding or "utf-8", errors="replace").rstrip("\0")
    if "\0" in text or not text:
        raise TTMError(
            "this is a binary or damaged file, and not HDF5, .npy, .npz or text. "
            "Unpack it if it is compressed, or export it in one of those formats."
        )
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def _split(line: str, separator: str) -> list[str]:
    """The fields of a line, less empty ones at its ends. A space stands for any white space."""
    line = line.strip(f"{separator} \t\n")
    mark = r"\s" if separator == " " else separator
    if any(opening in line for opening in '"(['):
        fields = re.findall(rf"((?:{_QUOTED_OR_BRACKETED}|[^{mark}])*+)(?:[{mark}]|$)", line)
    else:
        fields = line.split(None if separator == " " else separator)
    fields = [field.strip(" \t\"'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return [field for field in fields if field] if separator == " " else fields


def _fields(line: str) -> tuple[list[str], str]:
    """The fields of a line that may hold numbers, and their separator."""
    line = line.strip(" \t\n,;[]{}")
    if "(" in line:
        line = _PAIR.sub(r"\1+\2j", line).replace("+-", "-")
    if any(unit in line for unit in "ijI"):
        line = _IMAGINARY.sub(r"\1\2j", line)
    separator = next((mark for mark in ";|" if mark in line), None)
    if separator is None:
        # Commas separate, unless the numbers are already apart and they are decimal commas.
        apart = len(_SPACED.findall(line))
        separator = "," if line.count(",") > 2 * apart + bool(apart) or ", " in line else " "
    return _split(_TOUCHING.sub(" ", line) if separator == " " else line, separator), separator


def _number(field: str) -> float | complex | None:
    try:
        return float(field)
    except ValueError:
        spelt = _EXPONENT.sub("e", field.replace(",", "."))
    try:
        return complex(spelt) if re.search(r"[\d.]j", spelt) else float(spelt)
    except ValueError:
        return None


def _headers(preamble: list[str], separator: str) -> list[list[str]]:
    """Every way in which the lines above the table could name its columns."""
    lines = [line.lstrip("#%!/ \t") for line in reversed(preamble)]
    return [_split(line, mark) for line in lines for mark in dict.fromkeys(separator + "\t,; ")]


def _require_finite(fields: list[str], numbers: list[complex | None], label: str) -> None:
    for column, (field, number) in enumerate(zip(fields, numbers, strict=True), 1):
        if number is None or not cmath.isfinite(number):
            found = f"holds {field[:40]!r}" if field else "is empty"
            raise TTMError(
                f"{label}, column {column} {found}, where a finite number belongs. "
                "Correct the cell; numbers take no units and no thousands separators."
            )


class _DecimalMarks:
    """Finds a 1,234 among decimal points, or a 1.234 among decimal commas."""

    def __init__(self) -> None:
        self.certain: set[str] = set()
        self.doubtful: dict[str, str] = {}

    def note(self, fields: list[str], label: str) -> None:
        for mark in {".", ","} - self.certain:
            for field in fields:
                if mark in field and _THOUSANDS.fullmatch(field):
                    self.doubtful.setdefault(mark, f"{field!r} at {label}")
                elif mark in field:
                    self.certain.add(mark)

    def check(self) -> None:
        for mark in sorted(self.doubtful.keys() - self.certain):
            if len(self.certain | self.doubtful.keys()) == 2:
                raise TTMError(
                    f"{self.doubtful[mark]} may have a thousands separator, as other numbers use "
                    "another decimal mark. Save the file with one mark and no such separators."
                )


def _stack(rows: list[Inexact[np.ndarray, " _"]], labels: list[str]) -> Inexact[np.ndarray, "r c"]:
    width = collections.Counter(map(len, rows)).most_common(1)[0][0]
    for row, label in zip(rows, labels, strict=True):
        if len(row) != width:
            raise TTMError(
                f"{label} has {len(row)} columns of numbers, but other rows have {width}. Complete "
                "or remove it; each time takes one line, and decimal commas need another separator."
            )
    return np.array(rows)


def _parsed(line: str) -> tuple[list[str], list[complex | None], str]:
    fields, separator = _fields(_COMMENT.split(line, 1)[0])
    return fields, [_number(field) for field in fields], separator


def _usual_width(lines: list[str]) -> int:
    """How many numbers most rows hold. Rows of a few numbers look like titles one at a time."""
    sample = (_parsed(line)[1] for line in reversed(lines[:: 1 + len(lines) // 200 * 2]))
    counts = [len(row) - row.count(None) for row in sample if row and row[0] is not None]
    if not counts:
        raise TTMError("it holds no table of numbers. Give one row for each time.")
    return collections.Counter(counts).most_common(1)[0][0]


def read_table(file: Path, max_bytes: int, narrow: bool = False) -> Table:
    """The table in a file. Unless it may be `narrow`, its rows hold whole maps."""
    require_size(_TEXT_COST * file.stat().st_size, max_bytes, "this much text")
    lines = io.StringIO(_decode(file.read_bytes()), newline=None).readlines()
    fewest = _usual_width(lines) if narrow else FEWEST_COLUMNS - 1
    rows: list[np.ndarray] = []
    labels: list[str] = []
    preamble: collections.deque[str] = collections.deque(maxlen=5)
    headers: list[list[str]] = []
    marks = _DecimalMarks()
    widest = 0
    for index, line in enumerate(lines, 1):
        fields, numbers, separator = _parsed(line)
        words = numbers.count(None)
        count = len(numbers) - words
        is_header = (
            words >= (max(2, count) if narrow else FEWEST_COLUMNS) and fields[0][:1].isalpha()
        )
        if not rows:
            # pandas names unnamed columns 0, 1, 2, ...
            counting = count > 2 and numbers in (list(range(count)), list(range(1, count + 1)))
            if count < fewest or is_header or counting or (narrow and numbers[0] is None):
                widest = max(widest, 0 if words else count)
                preamble.extend([line] if line.strip(" \t\n,;") else [])
                continue
            headers = _headers(list(preamble), separator)
        elif not count or is_header or (numbers[0] is None and count < len(rows[0]) / 4):
            continue  # a blank row, a repeated header or a remark
        while numbers[-1] is None and (not fields[-1] or fields[-1][0].isalpha()):
            del numbers[-1], fields[-1]  # notes to the right of the table
        labels.append(f"line {index}")
        _require_finite(fields, numbers, labels[-1])
        marks.note(fields, labels[-1])
        rows.append(np.array(numbers))
    if not rows:
        raise column_count_error(widest)
    marks.check()
    return Table(_stack(rows, labels), labels, headers)
