"""Trajectories from a user's own solver."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from jaxtyping import Array, Complex

from ..._core.checks.arguments import as_array, as_count, is_sequence
from ..._core.checks.capacity import require_few_levels, require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_grid
from .trajectories import RunsLike, as_inputs, completeness, read_states

# The state reaches the solver in whatever type the user gave it.
Solver: TypeAlias = Callable[[Any, int, Array], RunsLike]


def standard_inputs(d: int) -> Complex[np.ndarray, "n d d"]:
    """The pure states |i⟩, |i⟩ + |j⟩ and |i⟩ + i|j⟩, which any solver accepts."""
    levels = np.eye(d, dtype=complex)
    pairs = itertools.product(itertools.combinations(levels, 2), (1, 1j))
    kets = [*levels, *(first + phase * second for (first, second), phase in pairs)]
    return np.array([np.outer(ket, ket.conj()) / np.vdot(ket, ket) for ket in kets])


def _require_trajectory(states: Array, first: Complex[Array, "d d"], count: int) -> None:
    if states.shape != (count, *first.shape):
        raise TTMError(
            f"`solver` must return one state for each of the {count} times, as "
            f"{(count, *first.shape)}, but returned shape {states.shape}. The first is the input."
        )
    if is_concrete(states, first) and abs(states[0] - first).max() > 1e-4 * abs(first).max():
        raise TTMError(
            "The first state that `solver` returned is not its input. It must begin from `state` "
            "at `times[0]`, and return the states in the same basis and frame."
        )


def run_solver(
    solver: Solver,
    inputs: int | RunsLike,
    grid: Grid,
    length: int,
    dtype: np.dtype,
    progress: bool,
) -> Complex[Array, "starts inputs k d d"]:
    """One run for each start and input. All that can be checked is checked before the next run."""
    from tqdm import tqdm

    if not callable(solver):
        raise TTMError(
            f"`solver` must be a function of (state, start, times), but got {solver!r:.60}."
        )
    require_grid(grid)
    length = as_count(length, "length", 1)
    matrices = None
    if is_sequence(inputs) or len(getattr(inputs, "shape", ())) > 0:
        matrices = as_inputs(inputs, grid, dtype)
    d = as_count(inputs, "inputs", 1) if matrices is None else matrices.shape[-1]
    runs = grid.starts * (d * d if matrices is None else len(matrices))
    size = 4 * runs * (length + 1) * d * d * np.dtype(dtype).itemsize
    require_few_levels(d)
    require_memory(size, f"{runs:,} trajectories of {length:,} steps", "Lower `length`.")
    if matrices is None:
        inputs = standard_inputs(d)
        matrices = cast(Array, inputs.astype(dtype))
    completeness(matrices[None], "inputs")

    trajectories = []
    with tqdm(total=runs, desc="Maps", unit="run", disable=not progress) as bar:
        for start, index in itertools.product(range(grid.starts), range(len(matrices))):
            reach = length if grid.points is None else min(length, grid.starts - start)
            times = grid.time(np.arange(start, start + reach + 1))
            # A solver may work in place, and the input is needed again.
            state = cast(Sequence, inputs)[index]
            state = state.copy() if hasattr(state, "copy") else state
            states = read_states(solver(state, start, times), grid, "solver(...)", dtype)
            _require_trajectory(states, matrices[index], reach + 1)
            if reach < length:  # zeros follow the end of an uneven grid
                steps = np.arange(length + 1)
                states = states[np.minimum(steps, reach)] * (steps <= reach)[:, None, None]
            trajectories.append(states)
            bar.update()
    return as_array(trajectories, "solver(...)").reshape(grid.starts, -1, length + 1, d, d)
