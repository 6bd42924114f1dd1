"""A replacement for QuTiP's `ttmsolve`.

It runs in NumPy. A QuTiP script has not switched on JAX's x64 mode, and its runs are usually over
before a compilation would be.
"""

import difflib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Complex

from .._core.checks.arguments import as_array, as_count, as_operator, as_real, is_sequence
from .._core.checks.capacity import require_memory
from .._core.checks.tracing import is_concrete
from .._core.errors import TTMError, import_extra
from .._core.grid import Grid
from .._core.peers import declared_superoperator, declares_form
from .._core.precision import epsilon
from .._core.types import OperatorLike, StateLike
from .._operational.maps.families import as_family, begins_with_identity
from .._operational.propagation.plausibility import PHYSICAL_SLACK

if TYPE_CHECKING:
    from qutip import Qobj, Result

_DynMaps = Sequence["Qobj"] | Callable[[float], "Qobj"]
_Observable = OperatorLike | Callable[[float, "Qobj"], object]
_Observables = _Observable | Sequence[_Observable] | Mapping[object, _Observable] | None
_Times = Sequence[float] | np.ndarray

# How much faster than within the maps the trace may grow later.
_GROWTH_MARGIN = 2
_DEFAULTS = {
    "store_final_state": False,
    "store_states": None,
    "normalize_output": True,
    "threshold": 0.0,
    "num_learning": 0,
}


def _as_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise TTMError(f"`options` must be a dictionary, but got {type(options).__name__}.")
    for key in options or {}:
        if key not in _DEFAULTS:
            near = difflib.get_close_matches(str(key), _DEFAULTS, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The options are {list(_DEFAULTS)}."
            raise TTMError(f"`options` has the unknown option {key!r}. {hint}")
    return {**_DEFAULTS, **(options or {})}


def _as_grid(times: _Times) -> Grid:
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


def _as_maps(
    dynmaps: _DynMaps, times: _Times, num_learning: int, grid: Grid
) -> Complex[np.ndarray, "length n n"]:
    """The maps that follow the identity."""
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
    family = as_family(matrices, grid, np.dtype(complex))
    if not begins_with_identity(family):
        raise TTMError(
            "The first map in `dynmaps` is not the identity, so every map would be taken for one "
            "step too early. Begin with the map at times[0]: qutip.to_super(qutip.qeye(d))."
        )
    if family.shape[1] < 2:
        raise TTMError("`dynmaps` holds only the identity. Give the map over one step too.")
    return np.asarray(family[0, 1:])


def _learn(
    maps: Complex[np.ndarray, "length n n"], threshold: float
) -> tuple[Complex[np.ndarray, "memory n n"], list[float]]:
    """The tensors, until one is within `threshold` of the one before, and those distances."""
    tensors, changes = maps.copy(), [0.0]
    for lag in range(1, len(maps)):
        tensors[lag] -= (tensors[:lag][::-1] @ maps[:lag]).sum(axis=0)
        changes.append(float(np.linalg.norm(tensors[lag] - tensors[lag - 1], "nuc")))
        if changes[-1] < threshold:
            break
    return tensors[: len(changes)], changes


def _as_start(state0: StateLike, d: int) -> "Qobj":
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


def _as_e_ops(e_ops: _Observables, start: "Qobj") -> object:
    """`e_ops` in its own layout, with arrays turned into `Qobj`."""
    if isinstance(e_ops, Mapping):
        return {key: _as_e_ops(item, start) for key, item in e_ops.items()}
    if is_sequence(e_ops):
        return [_as_e_ops(item, start) for item in e_ops]
    if e_ops is None or callable(e_ops):  # as a Qobj is
        return e_ops
    matrix = as_operator(e_ops, "e_ops", start.shape[0], complex)
    return import_extra("qutip", "qutip").Qobj(np.asarray(matrix), dims=start.dims)


def _growth_rate(maps: Complex[np.ndarray, "length n n"]) -> float:
    """The fastest growth of the trace in a step, as under a real counting field."""
    d = math.isqrt(maps.shape[-1])
    traces = np.linalg.norm(maps[:, :: d + 1].sum(axis=1).reshape(-1, d, d), 2, axis=(1, 2))
    return float(np.diff(np.log(np.maximum(traces, 1)), prepend=0).max())


def _evolve(
    tensors: Complex[np.ndarray, "memory n n"], start: "Qobj", steps: int, growth: float
) -> Complex[np.ndarray, "times a b"]:
    """The matrix of `start` at each step. Each column of a superoperator is a stacked operator."""
    memory, n, _ = tensors.shape
    first = np.asarray(as_array(start, "state0")).reshape(n, -1, order="F")
    require_memory(3 * (steps + 1) * first.nbytes, f"{steps + 1:,} times", "Use ttmjax.propagate.")
    weights = np.hstack(list(tensors[::-1]))
    stacked = np.zeros(((memory + steps) * n, first.shape[1]), complex)
    states = stacked.reshape(-1, *first.shape)[memory - 1 :]
    states[0] = first
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(steps):
            states[step + 1] = weights @ stacked[step * n : (step + memory) * n]
        sizes = np.linalg.norm(states, axis=(1, 2))
        # No channel raises the Frobenius norm by more than √d, and a tilted one by its trace too.
        tilt = np.exp(_GROWTH_MARGIN * growth * np.arange(steps + 1))
        bounded = np.isfinite(sizes) & (sizes <= (1 + PHYSICAL_SLACK) * n**0.25 * sizes[0] * tilt)
    if not bounded.all():
        raise TTMError(
            f"The states diverge from step {bounded.argmin()} on: the truncated recursion is "
            "unstable. Give more maps or a lower `threshold`. A driven process needs maps from "
            "each phase of the drive: see Maps.from_solver."
        )
    return states.reshape(-1, *start.shape).swapaxes(1, 2) if start.isoper else states


def _fill(
    result: "Result", start: "Qobj", times: _Times, states: Complex[np.ndarray, "times a b"]
) -> None:
    """Record the states, without building a Qobj for each step where none is wanted."""
    qutip = import_extra("qutip", "qutip")
    operators = {key: entry.op for key, entry in result.e_ops.items()}
    plain = all(isinstance(op, qutip.Qobj) and op.dims == start.dims for op in operators.values())
    if start.isoper and operators and plain and not result.options["store_states"]:
        defects = np.abs(states - states.conj().swapaxes(1, 2)).max(axis=(1, 2))[:-1]
        hermitian = (defects <= qutip.settings.core["atol"]).tolist()
        result.times.extend(times[:-1])
        for key, operator in operators.items():
            values = np.einsum("ab,tba->t", operator.full(), states[:-1])
            result.e_data[key].extend(
                value.real if real and operator.isherm else value
                for value, real in zip(values.tolist(), hermitian, strict=True)
            )
        times, states = times[-1:], states[-1:]
    space = qutip.dimensions.Dimensions(start.dims)
    for t, state in zip(times, states, strict=True):
        result.add(t, qutip.Qobj(state, dims=space))


def ttmsolve(
    dynmaps: _DynMaps,
    state0: StateLike,
    times: _Times,
    e_ops: _Observables = (),
    num_learning: int = 0,
    options: Mapping[str, Any] | None = None,
) -> "Result":
    """QuTiP's `ttmsolve`: the same arguments, and a `qutip.Result`. It needs QuTiP.

    It refuses a first map that is not the identity, an unknown option, uneven times and states
    that diverge. Maps with a counting field, which keep neither the trace nor Hermiticity, are
    evolved as they are. It works in double precision without JAX's x64 mode, and cannot be traced.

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
    threshold = float(as_real(options["threshold"], "threshold"))
    grid = _as_grid(times)
    maps = _as_maps(dynmaps, times, num_learning or options["num_learning"], grid)
    start = _as_start(state0, math.isqrt(maps.shape[-1]))
    stats: dict[str, Any] = {}
    result = qutip.Result(_as_e_ops(e_ops, start), options, solver="ttmsolve", stats=stats)
    begun = time.perf_counter()
    tensors, changes = _learn(maps, threshold)
    prepared = time.perf_counter()
    states = _evolve(tensors, start, len(times) - 1, _growth_rate(maps))
    _fill(result, start, times, states)
    stats["preparation time"] = prepared - begun
    stats["run time"] = time.perf_counter() - prepared
    stats["ttmconvergence"] = changes
    stats["num_tensor"] = len(tensors) + 1  # QuTiP counts the identity
    return result
