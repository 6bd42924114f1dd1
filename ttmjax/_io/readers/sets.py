"""Maps from a set of files: the runs of d² initial states, or the map's d⁴ elements."""

import collections
import itertools
import math
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from ..._core.basis import swap_stacking, vectorise
from ..._core.errors import TTMError, warn
from ..file_sets import FileSet
from ..paths import naming, reading, require_size
from .clocks import may_be_temperature
from .columns import hermiticity_defect
from .contents import Contents
from .series import Request, Series, read_series
from .unfinished import filled

# Rounding in print lends full rank to any inputs, but not a condition number below this.
_MOST_CONDITION = 1e3
# How far files that should agree may differ, before a warning and before a refusal.
_NOISY, _UNRELATED = 1e-3, 0.1


def _in_order(series: Series) -> Series:
    """Checked values, sorted by time, without a T that cannot be the times."""
    contents, other = series
    if not np.isfinite(contents.matrices).all():
        where = np.argwhere(~np.isfinite(contents.matrices))[0, 0]
        raise TTMError(f"it holds NaN or infinity at index {where}. Cut all files before it.")
    times = contents.times
    if times is None:
        return series
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise TTMError("its times are not all finite, real numbers. Write them again.")
    if may_be_temperature(contents.clock) and not (np.diff(times) > 0).all():
        return Series(contents._replace(times=None, clock=""), other)
    if len(times) != len(contents.matrices):
        return series
    ranks = np.argsort(times, kind="stable")
    labels = [contents.labels[k] if contents.labels else f"index {k}" for k in ranks]
    contents = contents._replace(
        matrices=contents.matrices[ranks], times=times[ranks], labels=labels
    )
    return Series(contents, None if other is None else other[ranks])


def _timed_values(parts: list[Contents]) -> list[Contents]:
    """Two real columns are a time and a real element, if most files share the first of them."""
    firsts = [p.matrices.real.ravel() if p.times is None else p.times for p in parts]
    clock, count = collections.Counter(tuple(np.round(t, 12)) for t in firsts).most_common(1)[0]
    if 2 * count <= len(parts) or len(set(clock)) < 2:
        return parts
    return [
        part if part.times is not None else part._replace(matrices=part.matrices.imag, times=times)
        for part, times in zip(parts, firsts, strict=True)
    ]


def _require_alike(parts: list[Contents], files: list[Path]) -> None:
    """Name the first file that differs from most in its size, its settings or its times."""
    aspects = {
        "dimension {}": lambda part: part.matrices.shape[-1],
        "{} rows": lambda part: len(part.matrices),
        "{} times": lambda part: 0 if part.times is None else len(part.times),
        "dt = {}": lambda part: part.dt,
        "t0 = {}": lambda part: part.t0,
        "stacking {}": lambda part: part.stacking,
    }
    for phrase, aspect in aspects.items():
        values = [aspect(part) for part in parts]
        usual = collections.Counter(values).most_common(1)[0][0]
        for file, value, part in zip(files, values, parts, strict=True):
            if value != usual:
                # A first row with a bad cell is taken for a title.
                span = f" Its table begins at {part.labels[0]}." if part.labels else ""
                raise TTMError(
                    f"{file}: it has {phrase.format(value)}, but {files[values.index(usual)]} has "
                    f"{phrase.format(usual)}. All files of a set need the same system and times: "
                    f"complete this one, or cut the others.{span}"
                )
    if parts[0].times is None:
        return
    times = np.array([part.times for part in parts], float)
    usual = np.sort(times, axis=0)[len(times) // 2]
    slack = 1e-3 * np.ptp(usual) / len(usual) + 1e-5 * np.abs(usual - usual[0])
    for index, row in np.argwhere(np.abs(times - usual) > slack)[:1]:
        labels, other = parts[index].labels, np.flatnonzero(times[:, row] == usual[row])[0]
        raise TTMError(
            f"{files[index]}: {labels[row] if labels and row < len(labels) else f'index {row}'} "
            f"has t = {times[index, row]:.8g}, but {files[other]} has {usual[row]:.8g} there. "
            "All files of a set need the same times."
        )


def _judge(defect: float, message: str) -> None:
    """Refuse files that should agree and do not, or warn if noise could explain it."""
    if defect > _UNRELATED:
        raise TTMError(message)
    if defect > _NOISY:
        warn(message)


def _finished(counts: list[int], length: int, files: list[Path]) -> int:
    """How many rows every file has filled in."""
    if (count := min(counts)) < length:
        warn(
            f"{files[counts.index(count)]} is unfinished: only the first {count} of its "
            f"{length} rows are filled in, so only those times are read."
        )
    return count


def _finished_elements(parts: list[Contents], files: list[Path]) -> list[Contents]:
    length = len(parts[0].matrices)
    counts = [filled(part.matrices) for part in parts]
    # An element that oscillates may end on one zero.
    count = _finished([length if k == length - 1 else k for k in counts], length, files)
    if count == length:
        return parts
    times = None if parts[0].times is None else parts[0].times[: count - length]
    return [part._replace(matrices=part.matrices[:count], times=times) for part in parts]


def _require_conjugates(parts: list[Contents], files: list[Path]) -> None:
    """Element i, j, k, l is the conjugate of j, i, l, k, which shows a lost column or a mix-up."""
    n = math.isqrt(len(parts))
    partners = swap_stacking(np.arange(n * n).reshape(n, n)).ravel()
    defects = []
    for part, file, other in zip(parts, files, partners, strict=True):
        conjugate = parts[other].matrices.conj()
        if np.isrealobj(part.matrices) and np.abs(conjugate.imag).max() > 1e-6:
            raise TTMError(
                f"{file}: it has no imaginary part, but its conjugate in {files[other]} has. "
                "Restore the missing column."
            )
        defects.append(np.abs(part.matrices - conjugate).max())
    worst = int(np.argmax(defects))
    partner = "itself" if partners[worst] == worst else files[partners[worst]]
    _judge(
        defects[worst],
        f"{files[worst]}: it differs by {defects[worst]:.2g} from the conjugate of {partner}, so "
        "the maps do not keep states Hermitian. Check the indices, and the order of the columns.",
    )


def _from_elements(parts: list[Contents], indices: int, stacking: str | None) -> Contents:
    values = np.stack([part.matrices.ravel() for part in parts], axis=1)
    if not np.iscomplexobj(values):
        warn("The files hold no imaginary parts, so the maps are read as real.")
    n = math.isqrt(len(parts))
    maps = parts[0]._replace(matrices=values.reshape(-1, n, n), ordered=False)
    # The indices i, j, k, l count through a row-stacked map.
    return maps._replace(stacking="row" if indices == 4 else stacking or maps.stacking)


def _require_complete(inputs: Complex[np.ndarray, "runs n"], files: list[Path]) -> None:
    values = np.linalg.svd(inputs, compute_uv=False)
    rank, n = int((values * _MOST_CONDITION > values[0]).sum()), inputs.shape[1]
    if rank == n:
        return
    if (inputs == np.eye(math.isqrt(n)).ravel()).all():
        raise TTMError("each file begins with the identity, as whole maps do. Name only one file.")
    cause = f"The files are {', '.join(map(str, files))}"
    for a, b in itertools.combinations(range(len(files)), 2):
        if np.allclose(inputs[a], inputs[b], atol=1e-4):
            cause = f"{files[a]} and {files[b]} begin with the same state"
    raise TTMError(
        f"the first states of its {len(files)} runs have rank {rank}, but a map needs rank "
        f"d² = {n}. {cause}. Add independent runs, such as from each |i>, |i> + |j> and "
        "|i> + i|j>."
    )


def _least_squares(runs: Complex[np.ndarray, "k n runs"]) -> Complex[np.ndarray, "k n n"]:
    return runs @ np.linalg.pinv(runs[0])


def _is_prepared(state: Complex[np.ndarray, "d d"]) -> bool:
    """Whether it is like a pure or fully mixed state, a matrix unit or a Pauli matrix."""
    values = np.linalg.svd(state, compute_uv=False)
    values = values[values > _NOISY]
    return any(
        np.allclose(values, size, atol=_NOISY) for size in (1, 0.5**0.5, 0.5, 1 / len(state))
    )


def _require_hermitian(
    maps: Complex[np.ndarray, "k n n"], runs: Complex[np.ndarray, "k n runs"], files: list[Path]
) -> None:
    d = math.isqrt(runs.shape[1])
    states = runs.reshape(len(runs), d, d, -1)
    defects = np.abs(states - states.swapaxes(1, 2).conj()).max(axis=(0, 1, 2))
    suspects = [
        str(file) for file, x in zip(files, defects, strict=True) if x >= defects.max() / 10
    ]
    defect = hermiticity_defect(maps)
    _judge(
        defect,
        f"the runs do not keep states Hermitian, by {defect:.2g}. Check the numbers and the order "
        f"of the columns in {', '.join(suspects)}, or name them, as 't re_0_0 im_0_0 ...'.",
    )


def _from_runs(series: list[Series], files: list[Path], t0: float) -> Contents:
    first = series[0].contents
    if first.times is not None and (
        len(first.times) != len(first.matrices)
        or abs(first.times[0] - t0) > 1e-6 * np.ptp(first.times)
    ):
        raise TTMError(
            f"each run must begin with its initial state, at t = {t0:.6g}, but these have "
            f"{len(first.matrices)} states and {len(first.times)} times from {first.times[0]:.6g}. "
            "Add the initial states; runs that start at another time need `grid` with its t0."
        )
    usual = [one.contents.matrices for one in series]
    other = [
        one.contents.matrices if one.other_reading is None else one.other_reading for one in series
    ]
    readings = [
        vectorise(np.array(states, complex)).transpose(1, 2, 0) for states in (usual, other)
    ]
    # Real and imaginary parts alternate or come in two blocks. Only one reading gives maps.
    faults = [
        hermiticity_defect(maps) + np.abs(maps[0] - np.eye(len(maps[0]))).max()
        for maps in map(_least_squares, readings)
    ]
    runs = readings[int(faults[1] < faults[0] / 2 - 1e-12)]
    _require_complete(runs[0].T, files)
    count = _finished([filled(states) for states in usual], len(runs), files)
    runs = runs[:count]
    maps = _least_squares(runs)
    misfits = np.abs(maps @ runs[0] - runs).max(axis=(0, 1))
    _judge(
        misfits.max() / np.abs(runs[0]).max(),
        f"no one set of maps gives all the runs: {files[misfits.argmax()]} lies "
        f"{misfits.max():.2g} from the best. Check that all belong to the same model.",
    )
    _require_hermitian(maps, runs, files)
    d = math.isqrt(runs.shape[1])
    evolved = [
        file for file, x in zip(files, runs[0].T, strict=True) if not _is_prepared(x.reshape(d, d))
    ]
    if evolved and first.times is None:
        warn(
            f"{evolved[0]} has no times, and its first state is neither pure nor a basis matrix. "
            "It is taken for the initial state. If it is the state after a step, add the initial "
            "states; if not, add the times."
        )
    maps[0] = np.eye(len(maps[0]))
    times = None if first.times is None else first.times[:count]
    return first._replace(matrices=maps, times=times, stacking="column", ordered=True)


def read_set(members: FileSet, request: Request, t0: float | None) -> Contents:
    """The maps, in the stacking that the contents state."""
    series = []
    for path in members.files:
        with reading(path) as file:
            series.append(_in_order(read_series(file, request)))
            size = 16 * series[-1].contents.matrices.size * len(members.files)
            require_size(size, request.max_bytes, f"{len(members.files)} such files")
    parts = [one.contents for one in series]
    if request.elements:
        parts = _timed_values(parts)
    _require_alike(parts, members.files)
    if request.elements:
        parts = _finished_elements(parts, members.files)
        _require_conjugates(parts, members.files)
    with naming(members.name):
        if request.elements:
            return _from_elements(parts, members.indices, request.stacking)
        return _from_runs(series, members.files, float(t0 or parts[0].t0 or 0))
