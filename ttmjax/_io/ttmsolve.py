"""A replacement for QuTiP's `ttmsolve`."""

import difflib
import math
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from .._core.arrays import as_array, as_count, as_real, is_concrete
from .._core.basis import unvectorise, vectorise
from .._core.capacity import require_memory
from .._core.errors import TTMError, import_extra
from .._core.grid import Grid
from .._core.peers import declared_superoperator, declares_form, is_sequence
from .._core.precision import epsilon
from .._core.states import known_hermitian
from .._operational.families import as_family, begins_with_identity
from .._operational.maps import checked_maps
from .._operational.propagate import propagate
from .._operational.tensors import Tensors, transfer_tensors

_DEFAULTS = {
    "store_final_state": False,
    "store_states": None,
    "normalize_output": True,
    "threshold": 0.0,
    "num_learning": 0,
}


def _as_options(options: Any) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise TTMError(f"`options` must be a dictionary, but got {type(options).__name__}.")
    for key in options or {}:
        if key not in _DEFAULTS:
            near = difflib.get_close_matches(str(key), _DEFAULTS, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The options are {list(_DEFAULTS)}."
            raise TTMError(f"`options` has the unknown option {key!r}. {hint}")
    return {**_DEFAULTS, **(options or {})}


def _as_grid(times: Any) -> Grid:
    """The grid of evenly spaced times, judged relative to their own step."""
    rounding = epsilon(as_array(times, "times").dtype)
    points = np.asarray(as_real(times, "times", ndim=1))
    steps = np.diff(points)
    if len(points) < 2 or (steps <= 0).any():
        raise TTMError(f"`times` must be two or more increasing times, but got {points}.")
    dt = np.median(steps)
    worst = int(np.abs(steps - dt).argmax())
    if abs(steps[worst] - dt) > 1e-5 * dt + 4 * rounding * np.abs(points).max():
        raise TTMError(
            f"`times` must be uniformly spaced, but is uneven: step {worst} is {steps[worst]:.8g} "
            f"and the usual step is {dt:.8g}. Build evenly spaced times with np.linspace."
        )
    return Grid(dt, t0=points[0])


def _as_family(dynmaps: Any, times: Any, num_learning: Any, grid: Grid) -> np.ndarray:
    """The maps, from the identity on, as `(1, length + 1, n, n)`."""
    if callable(dynmaps) and not declares_form(dynmaps):
        if as_count(num_learning, "num_learning") < 2:
            raise TTMError(
                f"`num_learning` is {num_learning}, but with a function as `dynmaps` it is the "
                "number of maps to compute, counting the identity. Give at least 2."
            )
        dynmaps = [dynmaps(t) for t in times[:num_learning]]
    entries = dynmaps if is_sequence(dynmaps) else [dynmaps]
    if len(entries) == 0 or not all(map(declares_form, entries)):
        raise TTMError(
            "`dynmaps` must be a list of superoperators (Qobj), or a function of time that returns "
            "one. For arrays, use Maps.from_superoperators and ttmjax.propagate."
        )
    matrices = as_array([declared_superoperator(entry) for entry in entries], "dynmaps")
    family = as_family(matrices, grid, complex)
    if not begins_with_identity(family):
        raise TTMError(
            "The first map in `dynmaps` is not the identity, so every map would be taken for one "
            "step too early. Begin with the map at times[0]: qutip.to_super(qutip.qeye(d))."
        )
    if family.shape[1] < 2:
        raise TTMError("`dynmaps` holds only the identity. Give the map over one step too.")
    return family


def _truncate(tensors: Tensors, threshold: Float[np.ndarray, ""]) -> tuple[Tensors, list[float]]:
    """The tensors up to the first that is within `threshold` of the last, and those distances."""
    array = np.asarray(tensors.array)
    changes = np.linalg.svd(np.diff(array[0], axis=0), compute_uv=False).sum(axis=1)
    settled = np.flatnonzero(changes < threshold)
    memory = int(settled[0]) + 2 if settled.size else tensors.memory
    kept = Tensors(array[:, :memory], tensors.grid, tensors.status)
    return kept, [0.0, *changes[: memory - 1].tolist()]


def _as_start(state0: Any, d: int) -> Any:
    """An operator, an operator-ket or a column-stacked superoperator."""
    qutip = import_extra("qutip", "qutip")
    state = state0.to_qutip() if hasattr(state0, "to_qutip") else state0
    if not isinstance(state, qutip.Qobj):
        array = as_array(state, "state0")
        if array.ndim not in (1, 2):
            raise TTMError(f"`state0` must be one ket or matrix, but has shape {array.shape}.")
        state = qutip.Qobj(array)
    if state.issuper:
        state = qutip.Qobj(declared_superoperator(state), dims=state.dims, superrep="super")
    state = state.proj() if state.isket else state
    stacked = (state.issuper or state.isoperket) and state.shape[0] == d * d
    if not stacked and not (state.isoper and state.shape == (d, d)):
        raise TTMError(
            f"`state0` is of type {state.type!r} and shape {state.shape}, but `dynmaps` acts on a "
            f"system of dimension {d}. Give a ket, operator or superoperator of that system."
        )
    return state


def _evolve(tensors: Tensors, start: Any, steps: int) -> Complex[np.ndarray, "times a b"]:
    """The matrix of `start` at each step. Each column of a superoperator is a stacked operator."""
    matrix = as_array(start, "state0")
    require_memory(3 * (steps + 1) * matrix.nbytes, f"{steps + 1:,} times", "Use ttmjax.propagate.")
    operators = [matrix] if start.isoper else unvectorise(matrix.T)
    runs = [propagate(tensors, operator, steps, operator=True) for operator in operators]
    states = np.array([run.states for run in runs])
    return states[0] if start.isoper else np.moveaxis(vectorise(states), 0, -1)


def _fill(result: Any, start: Any, times: Any, states: Complex[np.ndarray, "times a b"]) -> None:
    """Record the states, without building a Qobj for each step where none is wanted."""
    qutip = import_extra("qutip", "qutip")
    operators = {key: entry.op for key, entry in result.e_ops.items()}
    plain = all(isinstance(op, qutip.Qobj) and op.dims == start.dims for op in operators.values())
    if start.isoper and operators and plain and not result.options["store_states"]:
        hermitian = known_hermitian(states[0])
        result.times.extend(times[:-1])
        for key, operator in operators.items():
            values = vectorise(states[:-1]) @ operator.full().ravel()
            result.e_data[key].extend(
                (values.real if hermitian and operator.isherm else values).tolist()
            )
        times, states = times[-1:], states[-1:]
    space = qutip.dimensions.Dimensions(start.dims)
    for t, state in zip(times, states, strict=True):
        result.add(t, qutip.Qobj(state, dims=space))


def ttmsolve(
    dynmaps: Any,
    state0: Any,
    times: Any,
    e_ops: Any = (),
    num_learning: int = 0,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """QuTiP's `ttmsolve`: the same arguments, and a `qutip.Result`. It needs QuTiP.

    It refuses a first map that is not the identity, an unknown option, uneven times and states
    that diverge. It works in double precision whatever JAX's x64 mode, and cannot be traced.

    Args:
        dynmaps: superoperators at the first `times`, from the identity on, or a function of time.
        state0: a ket, an operator or a superoperator.
        times: evenly spaced times.
        e_ops: an operator or a function `f(t, state)`, or a list or dictionary of them.
        num_learning: how many times to evaluate `dynmaps`, if it is a function.
        options: `store_states`, `store_final_state`, `num_learning`, and `threshold`, which ends
            the memory once two successive tensors differ by less in trace norm.
            `normalize_output` is accepted and, as in QuTiP, has no effect.

    >>> import qutip
    >>> generator = qutip.liouvillian(None, [qutip.sigmam()])
    >>> dynmaps = [(generator * t).expm() for t in (0, 0.1, 0.2)]
    >>> result = tj.ttmsolve(dynmaps, qutip.basis(2, 0), np.linspace(0, 1, 11), [qutip.sigmaz()])
    >>> round(float(result.expect[0][-1]), 6)
    -0.264241
    """
    qutip = import_extra("qutip", "qutip")
    if not is_concrete(dynmaps, state0, times):
        raise TTMError("ttmsolve cannot be traced. Under jit, vmap or grad, use ttmjax.propagate.")
    options = _as_options(options)
    threshold = as_real(options["threshold"], "threshold")
    grid = _as_grid(times)
    family = _as_family(dynmaps, times, num_learning or options["num_learning"], grid)
    start = _as_start(state0, math.isqrt(family.shape[-1]))
    stats: dict[str, Any] = {}
    result = qutip.Result(e_ops, options, solver="ttmsolve", stats=stats)
    # A QuTiP script has not switched on x64. This scope leaves JAX's global setting alone.
    with jax.enable_x64(True):
        begun = time.perf_counter()
        maps = checked_maps(family[:, 1:], grid, False, "dynmaps")
        tensors, changes = _truncate(transfer_tensors(maps), threshold)
        prepared = time.perf_counter()
        states = _evolve(tensors, start, len(times) - 1)
    _fill(result, start, times, states)
    stats["preparation time"] = prepared - begun
    stats["run time"] = time.perf_counter() - prepared
    stats["ttmconvergence"] = changes
    stats["num_tensor"] = tensors.memory + 1  # QuTiP counts the identity
    return result
