"""Maps from a file of any supported format."""

import dataclasses
import math
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Shaped

from .._core.checks.arguments import as_count, as_positive, as_real, require_choice, require_type
from .._core.checks.capacity import require_memory
from .._core.checks.tracing import is_concrete
from .._core.errors import TTMError, warn
from .._core.grid import Grid, require_even, require_grid
from .._core.precision import complex_dtype
from .._core.types import RealLike
from .._operational.maps.maps import Maps
from .file_sets import Source, find_files
from .hdf5 import open_hdf5
from .paths import MAX_BYTES, naming, reading
from .readers.archives import holds_maps, maps_in_archive, maps_in_array
from .readers.clocks import may_be_temperature
from .readers.columns import read_columns
from .readers.contents import Contents, choose, refuse_choice
from .readers.formats import format_of, hdf5_archive
from .readers.numpy_files import open_npz, read_npy
from .readers.quantum_dynamics import find_runs, read_quantum_dynamics
from .readers.series import Request
from .readers.sets import read_set
from .readers.spacing import even_step
from .readers.text import read_table
from .readers.unfinished import filled
from .storage import is_ours, read_saved

_Setting = TypeVar("_Setting", str, RealLike)
_Settings = dict[str, Any]  # the arguments of `Grid`, and the stacking


def _read(
    file: Path, run: int | str | None, dataset: str | None, order: str | None, max_bytes: int
) -> object:
    """The contents of a foreign file, or the object in one of ours."""
    kind = format_of(file)
    if kind == "npz":
        with open_npz(file, max_bytes) as archive:
            return maps_in_archive(archive, run, dataset, order)
    if kind != "hdf5":
        refuse_choice(run, dataset)
        if kind == "npy":
            return maps_in_array(read_npy(file, max_bytes), order)
        return read_columns(read_table(file, max_bytes), order)
    with open_hdf5(file, max_bytes) as reader:
        runs = [] if is_ours(reader) or dataset is not None else find_runs(reader)
        if not runs and not is_ours(reader):
            archive = hdf5_archive(reader)
            if dataset is None and not any(map(holds_maps, archive.shapes.values())):
                raise TTMError(
                    "this HDF5 file was not written by ttmjax.save, and has no dataset `U0e` of "
                    "QuantumDynamics.jl, nor one of shape ([starts,] length, d², d²); links are "
                    "not followed. If it holds one run or element, name the whole set of files."
                )
            return maps_in_archive(archive, run, dataset, order)
        if order == "column":
            raise TTMError("this file fixes the order of its elements. Leave `order` out.")
        if runs:
            return read_quantum_dynamics(reader, choose(runs, run))
        refuse_choice(run, dataset)
        return read_saved(reader)


def _agreed(name: str, given: _Setting | None, stored: _Setting | None) -> _Setting | None:
    """The value that the caller or the file gives, which must be the same if both do."""
    if given is None or stored is None:
        return stored if given is None else given
    if not (given == stored if name == "stacking" else np.allclose(given, stored, 1e-6, 0)):
        raise TTMError(f"`{name}` is {given}, but the file has {stored}. Leave it out.")
    return given


def _grid_settings(grid: Grid | None) -> _Settings:
    return {name: getattr(grid, name, None) for name in ("dt", "period", "transient", "t0")}


def _finished(contents: Contents) -> Contents:
    """Without the end of an array that a run never filled."""
    matrices, times = contents.matrices, contents.times
    if matrices.ndim > 3 or (count := filled(matrices)) == len(matrices):
        return contents
    warn(
        f"The run is unfinished: only the first {count} of its {len(matrices)} maps are filled "
        "in, and only those are read."
    )
    times = None if times is None else times[: count - len(matrices)]
    return contents._replace(matrices=matrices[:count], times=times)


def _oriented(contents: Contents, order: str | None) -> Shaped[np.ndarray, "... n n"]:
    """The matrices, transposed if they were written column by column."""
    matrices = contents.matrices
    if order is not None or contents.ordered:
        return matrices.swapaxes(-1, -2) if order == "column" else matrices
    trace = np.eye(math.isqrt(matrices.shape[-1])).ravel()
    defect, transposed = (np.abs(m - trace).max() for m in (trace @ matrices, matrices @ trace))
    if defect > max(1e-6, 20 * transposed):
        message = (
            f"the maps change the trace by {defect:.2g} but their transposes keep it, so they seem "
            'to be written column by column. Set `order` to "column", or to "row" if they are not.'
        )
        if defect > 1e-2:  # more than noise could explain
            raise TTMError(message)
        warn(f"In this file, {message}")
    return matrices


def _timed(
    matrices: Shaped[np.ndarray, "... n n"],
    contents: Contents,
    dt: RealLike | None,
    t0: RealLike | None,
) -> tuple[Shaped[np.ndarray, "... n n"], float, float]:
    """The maps in order of time from an exact identity on, with their dt and t0."""
    times, length = np.asarray(as_real(contents.times, "times", ndim=1)), matrices.shape[-3]
    labels = contents.labels or [f"index {k}" for k in range(len(times))]
    identity = np.broadcast_to(np.eye(matrices.shape[-1]), matrices[..., :1, :, :].shape)
    if len(times) == length + 1:
        matrices = np.concatenate([identity, matrices], axis=-3)
    elif len(times) != length:
        raise TTMError(f"it holds {len(times)} times for {length} maps. Give one time for each.")
    ranks = np.argsort(times, kind="stable")
    matrices, times, labels = matrices[..., ranks, :, :], times[ranks], [labels[k] for k in ranks]
    distances = np.abs(matrices[..., :2, :, :] - identity).swapaxes(0, -3)
    first, second = distances[0].max(), distances[-1].max()
    origin = 0.0 if t0 is None else float(t0)
    # A solver's identity is inexact, but far nearer than the map after it.
    if first <= max(1e-10, min(5e-4, second / 100)):
        matrices = matrices[..., 1:, :, :]
        origin = times[0] if t0 is None else origin
    elif abs(times[0] - origin) <= 1e-9 * np.ptp(times):
        step = float(np.ptp(times) / (len(times) - 1) if len(times) > 1 else dt or 1)
        raise TTMError(
            f"the map at {labels[0]} is labelled t = {origin:.6g}, but differs from the identity "
            f"by {first:.2g}. If it is the map over one step, start a step earlier: pass "
            f"grid=Grid(dt, t0={f'{origin:.12g} ' if origin else ''}-dt), or on the command line "
            f"--dt {step:.12g} --t0={origin - step:.12g}. If it is a noisy identity, remove it."
        )
    else:
        times, labels = np.append(origin, times), ["the start", *labels]
    if len(times) < 2:
        raise TTMError("it holds only the identity. Give the map over one step too.")
    step = even_step(times, labels, None if dt is None else float(dt))
    return np.concatenate([identity, matrices], axis=-3), step, origin


def _timed_if_times(
    matrices: Shaped[np.ndarray, "... n n"], contents: Contents, known: _Settings
) -> tuple[Shaped[np.ndarray, "... n n"], float, float]:
    """A capital T may be a temperature, so it gives way to a known step that it does not fit."""
    doubt = f"{contents.clock!r} is taken for the times. If it is a temperature, pass `dt`."
    try:
        timed = _timed(matrices, contents, known["dt"], known["t0"])
    except TTMError as error:
        if known["dt"] is None:
            raise TTMError(f"{doubt} As times it fails: {error}") from None
        warn(f"{contents.clock!r} is not taken for the times, as {error}")
        return matrices, known["dt"], known["t0"]
    if known["dt"] is None:
        warn(doubt)
    return timed


def _assemble(contents: Contents, given: _Settings, order: str | None, precision: str) -> Maps:
    if contents.matrices.size == 0:
        raise TTMError("its array of maps is empty. Give at least the map over one step.")
    require_memory(
        100 * contents.matrices.size, "Checking the maps", "Store fewer of them.", "host"
    )
    if not np.isfinite(contents.matrices).all():
        where = np.argwhere(~np.isfinite(contents.matrices))[0].tolist()
        raise TTMError(f"the maps hold NaN or infinity at index {where}. Cut them before it.")
    for name, check in (("dt", as_positive), ("t0", as_real)):
        if getattr(contents, name) is not None:
            check(getattr(contents, name), name)
    known = {name: _agreed(name, value, getattr(contents, name)) for name, value in given.items()}
    contents = _finished(contents)
    matrices = _oriented(contents, order)
    if may_be_temperature(contents.clock):
        matrices, known["dt"], known["t0"] = _timed_if_times(matrices, contents, known)
    elif contents.times is not None:
        matrices, known["dt"], known["t0"] = _timed(matrices, contents, known["dt"], known["t0"])
    if known["dt"] is None:
        raise TTMError("the file gives no times. Pass the time step as `dt`.")
    if matrices.ndim == 4 and len(matrices) > 1 and known["period"] is None:
        raise TTMError(
            f"it holds maps from {len(matrices)} starts, but not how they repeat. Pass `grid` with "
            "their period and transient, or store period and transient in an .npz file."
        )
    stacking = known.pop("stacking")
    if stacking is None:
        raise TTMError(
            'the file does not say how states are stacked. Set `stacking` to "column" (QuTiP, '
            "MATLAB's rho(:)) or \"row\" (NumPy's rho.reshape(-1)); the wrong one gives the "
            "conjugate channel."
        )
    grid = Grid(**{name: value for name, value in known.items() if value is not None})
    return Maps.from_superoperators(matrices, grid, stacking=stacking, precision=precision)


def read_maps(
    path: Source,
    *,
    run: int | str | None = None,
    dataset: str | None = None,
    grid: Grid | None = None,
    dt: float | None = None,
    stacking: str | None = None,
    order: str | None = None,
    precision: str = "double",
    max_bytes: int = MAX_BYTES,
) -> Maps:
    """Maps from a file or a set of files: HDF5, `.npy`, `.npz` or text.

    Arrays have shape `([starts,] length, d², d²)`. A row of text is a time, then the real and
    imaginary part of each element of one map. Either may begin with the identity. An argument
    that contradicts the file is refused.

    Args:
        path: a file, whose format is told from its contents. Or the runs of d² initial states,
            as a list of files or a pattern such as `"rho_*.dat"`. Or a file for each element
            `⟨i|Λ(|k⟩⟨l|)|j⟩`, as `"U_{i}{j}{k}{l}.dat"`, as `"U_{row}_{column}.dat"`, or as a
            dictionary from such indices to files.
        run: one of several sets of maps in a file, by position, name or a unique part of the name.
        dataset: the array to read from each HDF5 or `.npz` file, if several could be meant.
        grid: needed for maps from several starts.
        dt: the time step, needed if there is no `grid` and the file has no times.
        stacking: `"column"` or `"row"`: how a state is made a vector. Needed unless the file says.
        order: `"row"` or `"column"`: how each map's elements are listed. By default as the
            header's indices say, or else row by row.
        precision: `"double"` or `"single"`. Files of `save` keep their own.
        max_bytes: the limit on the arrays read, 1 GiB by default. Text may be an eighth of it.

    >>> np.save("maps.npy", [np.diag([1, 0.9**k, 0.9**k, 1]) for k in range(4)])
    >>> tj.read_maps("maps.npy", dt=0.1, stacking="column").array.shape
    (1, 3, 4, 4)
    """
    for name, choice in (("stacking", stacking), ("order", order)):
        require_choice(choice, name, ("column", "row", None))
    if not is_concrete(grid, dt):
        raise TTMError(
            "read_maps cannot take a traced `grid` or `dt`. Call it outside jit or grad."
        )
    complex_dtype(precision)
    run = run if run is None or isinstance(run, str) else as_count(run, "run")
    if dataset is not None:
        require_type(dataset, str, "dataset", "Give the array's name.")
        if run is not None:
            raise TTMError("`run` and `dataset` both choose an array. Give only one of them.")
    max_bytes = as_count(max_bytes, "max_bytes", 1)
    if grid is not None:
        require_grid(grid)
    given: _Settings = _grid_settings(grid) | {"stacking": stacking}
    if dt is not None:
        given["dt"] = as_positive(dt, "dt")
        if grid is not None and grid.dt != given["dt"]:
            raise TTMError(f"`dt` is {dt}, but `grid` has dt = {grid.dt}. Give only one of them.")
    members = find_files(path)
    if len(members.files) == 1:
        with reading(members.files[0]) as file:
            found = _read(file, run, dataset, order, max_bytes)
    elif run is not None:
        raise TTMError("`run` chooses within one file. For a set, name the array with `dataset`.")
    else:
        request = Request(members.indices > 0, dataset, stacking, order, max_bytes)
        found = read_set(members, request, given["t0"])
        # The set's reader has used these.
        given["stacking"], order = None, order if request.elements else None
    with naming(members.name):
        if isinstance(found, Maps):
            for name, stored in (_grid_settings(found.grid) | {"stacking": "column"}).items():
                _agreed(name, given[name], stored)
            return found
        if not isinstance(found, Contents):
            held = "a reference" if isinstance(found, np.ndarray) else type(found).__name__
            raise TTMError(f"it holds {held}, not Maps. Read it with ttmjax.load.")
        if grid is None or grid.points is None:
            return _assemble(found, given, order, precision)
        if found.times is not None or found.dt is not None:
            require_even(grid, "A file that states its own times")
        return dataclasses.replace(_assemble(found, given, order, precision), grid=grid)
