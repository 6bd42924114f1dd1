"""Maps from the trajectories of an informationally complete set of inputs."""

from collections.abc import Sequence, Sized
from typing import Protocol, TypeAlias, cast

import numpy as np
from jaxtyping import Array, Bool, Complex

from ..._core.basis import vectorise
from ..._core.checks.arguments import as_array, is_sequence
from ..._core.checks.tracing import frozen, is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_grid
from ..._core.linalg import dagger
from ..._core.precision import epsilon, precise
from ..._core.types import ArrayLike, RealLike
from .factorisations import pseudo_inverse, singular_values
from .families import with_starts


class SolverResult(Protocol):
    """What a solver of QuTiP, dynamiqs or ttmjax returns."""

    @property
    def states(self) -> ArrayLike | None: ...


RunsLike: TypeAlias = ArrayLike | SolverResult | Sequence["RunsLike"]


def _require_spacing(result: object, grid: Grid, name: str) -> None:
    """Refuse a solver's result whose own times belie the grid."""
    times = getattr(result, "times", getattr(result, "tsave", None))
    if times is None or grid.points is not None or not is_concrete(times, grid):
        return
    steps = np.diff(np.asarray(times))
    wrong = steps[np.abs(steps - float(grid.dt)) > 1e-3 * float(grid.dt)]
    if wrong.size:
        raise TTMError(
            f"`{name}` holds a result with a time step of {wrong[0]:.6g}, but the grid's dt is "
            f"{float(grid.dt):.6g}. Save the states at the grid's times."
        )


def _bare(value: RunsLike, grid: Grid, name: str) -> ArrayLike:
    """Nested lists in which each solver's result has given way to its states."""
    if hasattr(value, "states"):
        _require_spacing(value, grid, name)
        states = value.states
        if states is None or (isinstance(states, Sized) and len(states) == 0):
            raise TTMError(f"`{name}` holds a result with no states. Have the solver store them.")
        value = states
    if is_sequence(value):
        return [_bare(item, grid, name) for item in value]
    return cast(ArrayLike, value)


def read_states(
    value: RunsLike, grid: Grid, name: str, dtype: np.dtype
) -> Complex[Array, "... d d"]:
    """Matrices from matrices, column kets or solvers' results."""
    require_grid(grid)
    array = as_array(_bare(value, grid, name), name, dtype)
    return array * dagger(array) if array.ndim > 1 and array.shape[-1] == 1 else array


def as_inputs(value: RunsLike, grid: Grid, dtype: np.dtype) -> Complex[Array, "inputs d d"]:
    """A list of prepared states, as matrices or kets."""
    inputs = read_states(value, grid, "inputs", dtype)
    if inputs.ndim == 2 and len(inputs) > inputs.shape[1]:
        inputs = inputs[:, :, None] * inputs[:, None].conj()
    if inputs.ndim != 3 or 0 in inputs.shape or inputs.shape[1] != inputs.shape[2]:
        raise TTMError(
            f"`inputs` must list at least d² matrices or kets, but has shape {inputs.shape}."
        )
    return inputs


def as_trajectories(
    states: RunsLike, grid: Grid, dtype: np.dtype
) -> Complex[Array, "starts inputs k d d"]:
    array = read_states(states, grid, "states", dtype)
    shape = array.shape
    if array.ndim not in (4, 5) or 0 in shape or shape[-1] != shape[-2] or shape[-3] < 2:
        raise TTMError(
            f"`states` must have shape ([starts,] inputs, length + 1, d, d), but has {shape}. "
            "Each trajectory begins with its input and has at least one later state."
        )
    return with_starts(array, 4, grid, "states")


def completeness(
    inputs: Complex[Array, "starts inputs d d"], name: str, max_condition: RealLike | None = None
) -> Bool[Array, ""]:
    """Whether the inputs span every matrix soundly. Concrete ones that do not are refused."""
    if max_condition is None:
        max_condition = 1e5 if epsilon(inputs.dtype) < 1e-10 else 1e3
    vectors = vectorise(frozen(inputs))
    count, n = vectors.shape[1:]
    values = singular_values(vectors)
    ranks = (values * max_condition > values[:, :1]).sum(axis=1)
    if count < n and not is_concrete(ranks):
        raise TTMError(
            f"`{name}` has {count} inputs, so their rank is at most {count}, but a map needs rank "
            f"d² = {n}. Add independent inputs."
        )
    if is_concrete(ranks) and ranks.min() < n:
        start = int(ranks.argmin())
        where = f" at start {start}" if len(ranks) > 1 else ""
        largest, least = values[start, 0], values[start, -1]
        cause = "are not informationally complete"
        if count >= n and least > 100 * epsilon(inputs.dtype) * largest:
            cause = (
                f"are ill-conditioned (condition number {largest / least:.2g}, limit "
                f"{max_condition:.2g}), so they are not informationally complete in practice"
            )
        raise TTMError(
            f"The {count} inputs in `{name}`{where} {cause}: they have rank {ranks[start]}, but a "
            f"map needs rank d² = {n}. Add independent inputs, such as each |i⟩, |i⟩ + |j⟩ and "
            "|i⟩ + i|j⟩."
        )
    return ranks.min() == n


@precise
def fit_maps(
    inputs: Complex[Array, "#starts inputs d d"],
    later: Complex[Array, "starts inputs length d d"],
    name: str,
    max_condition: RealLike | None = None,
) -> tuple[Complex[Array, "starts length n n"], Bool[Array, ""]]:
    """The least-squares maps from the inputs to later states, and whether the inputs suffice."""
    complete = completeness(inputs, name, max_condition)
    inverse = pseudo_inverse(vectorise(inputs).swapaxes(1, 2))
    return vectorise(later).transpose(0, 2, 3, 1) @ inverse[:, None], complete
