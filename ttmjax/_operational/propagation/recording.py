"""Saving states and expectation values from a long run, in memory that follows what is saved."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._core.basis import FEW, from_parts, hermitian_basis, to_coordinates
from ..._core.checks.arguments import as_array, as_count, is_sequence
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, as_steps
from ..._core.linalg import thin_product
from ..._core.precision import epsilon
from ..._core.state_checks import Start, known_hermitian
from ..._core.types import DTypeLike, OperatorLike
from .plausibility import is_plausible
from .solution import Solution
from .steppers import Stepper

# About this many states of a run get the costly test of their eigenvalues.
_WITNESSES = 256


class Recording(eqx.Module):
    """What to keep of a run."""

    observables: Complex[Array, "observables d d"]
    hermitian: bool = eqx.field(static=True)
    store_states: bool = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    save_every: int = eqx.field(static=True)

    @property
    def saves(self) -> int:
        return self.steps // self.save_every + 1


def _as_observables(value: OperatorLike, d: int, dtype: DTypeLike) -> Complex[Array, "k d d"]:
    """Operators on the system, which may be written as `A ⊗ 1`, as QuTiP's `e_ops` are."""
    if isinstance(value, Mapping) or (is_sequence(value) and any(map(inspect.isroutine, value))):
        raise TTMError(
            "`observables` must be a list of constant operators. Of a dictionary give "
            "list(e_ops.values()), and apply a function to the solution's `states`."
        )
    given = operators = as_array(value, "observables", dtype)
    size = given.shape[-1] if given.ndim in (2, 3) else 0
    if is_concrete(given) and size > d and size % d == 0 and given.shape[-2] == size:
        part = given[..., :: size // d, :: size // d]
        defects = np.abs(np.kron(part, np.eye(size // d)) - given).max(axis=(-2, -1))
        if (defects <= 100 * epsilon(dtype) * np.abs(given).max(axis=(-2, -1))).all():
            operators = part
    if not size or operators.shape[-2:] != (d, d):
        raise TTMError(
            f"`observables` must be a list of ({d}, {d}) operators on the system alone, but has "
            f"shape {given.shape}. To observe a part of the environment, count it as system."
        )
    return operators.reshape(-1, d, d)


def plan_recording(
    grid: Grid,
    d: int,
    dtype: DTypeLike,
    steps: int,
    observables: OperatorLike | None = None,
    save_every: int = 1,
    store_states: bool | None = None,
) -> Recording:
    """Check the arguments that every solver shares."""
    operators = cast(Array, np.zeros((0, d, d), dtype))
    if observables is not None and not (isinstance(observables, list | tuple) and not observables):
        operators = _as_observables(observables, d, dtype)
    recording = Recording(
        operators,
        known_hermitian(operators),
        len(operators) == 0 if store_states is None else bool(store_states),
        as_steps(steps, grid),
        as_count(save_every, "save_every", 1),
    )
    numbers = recording.saves * (1 + len(operators) + recording.store_states * d * d)
    require_memory(
        2 * numbers * np.dtype(dtype).itemsize,
        f"Saving {recording.saves:,} times",
        "Raise `save_every`, or pass `observables` to keep expectation values only.",
    )
    return recording


def _contract(parts: Float[Array, "k parts n"], matrix: Complex[Array, "n f"]) -> Array:
    """`(parts[:, 0] + i parts[:, 1]) @ matrix`, in real arithmetic."""
    if parts.shape[1] == 2:
        matrix = jnp.concatenate([matrix, 1j * matrix])
    flat = parts.reshape(len(parts), len(matrix))
    return jax.lax.complex(thin_product(flat, matrix.real), thin_product(flat, matrix.imag))


def observe(recording: Recording, parts: Float[Array, "k parts n"]) -> tuple[Array | None, Array]:
    """The states, if they are kept, and the expectation values."""
    d = recording.observables.shape[-1]
    expect = _contract(parts, to_coordinates(recording.observables).T)
    if recording.hermitian and parts.shape[1] == 1:
        expect = expect.real
    if not recording.store_states:
        return None, expect
    if d > FEW:
        return from_parts(parts.swapaxes(0, 1)), expect
    basis = hermitian_basis(d).reshape(d * d, d * d).astype(recording.observables.dtype)
    return _contract(parts, jnp.asarray(basis)).reshape(len(parts), d, d), expect


def record(
    recording: Recording,
    grid: Grid,
    head: Float[Array, "head parts n"],
    stepper: Stepper | None,
    carry: PyTree,
    start: Start,
    leap: Callable[[int, int, int], Array] | None = None,
) -> tuple[Solution, Bool[Array, ""]]:
    """Save from the `head` states and then from the stepper's, and say if all are plausible.

    In place of a stepper, `leap(first, every, count)` may give the saved states directly, counted
    from the end of the head. The solution's status, memory and error are left to the caller.
    """
    every, last = recording.save_every, (recording.saves - 1) * recording.save_every
    size, stride = jax.lax.stop_gradient(start.size), recording.saves // _WITNESSES + 1
    digest = lambda parts: (
        *observe(recording, parts),
        is_plausible(parts, size, start.is_state, stride),
    )
    # States that are kept anyway are digested together at the end, and others as they come.
    keep, finish = (lambda x: x, digest) if recording.store_states else (digest, lambda x: x)
    early = head[: last + 1 : every]
    if leap is not None and len(early) < recording.saves:
        later = leap(-len(head) % every, every, recording.saves - len(early))
        early = jnp.concatenate([early, later])
    saved = keep(early)

    if stepper is not None and len(early) < recording.saves:
        # A group is the fewest blocks that are sure to hold a saved step.
        blocks = math.ceil(every / stepper.block)
        span = blocks * stepper.block
        slots = math.ceil(span / every)
        origins = len(head) + span * jnp.arange(math.ceil((last + 1 - len(head)) / span))

        def group(carry: PyTree, origin: Array) -> tuple[PyTree, PyTree]:
            wanted = -origin % every + every * jnp.arange(slots)

            def block(inner: PyTree, offset: Array) -> tuple[PyTree, None]:
                carry, states = stepper.advance(inner[0])
                here = states[jnp.clip(wanted - offset, 0, stepper.block - 1)]
                return (carry, jnp.where((wanted >= offset)[:, None, None], here, inner[1])), None

            if every == 1:
                carry, picked = stepper.advance(carry)
            else:
                inner = (carry, jnp.zeros((slots, *head.shape[1:]), head.dtype))
                body = jax.checkpoint(block) if blocks > 1 else block
                (carry, picked), _ = jax.lax.scan(body, inner, stepper.block * jnp.arange(blocks))
            return carry, keep(picked)

        _, late = jax.lax.scan(jax.checkpoint(group) if len(origins) > 1 else group, carry, origins)

        def join(first: Array, rest: Array) -> Array:
            if span % every == 0:
                rest = rest.reshape(len(origins) * slots, *rest.shape[2:])
                return jnp.concatenate([first, rest[: recording.saves - len(first)]])
            offsets = every * jnp.arange(len(first), recording.saves) - len(head)
            return jnp.concatenate([first, rest[offsets // span, offsets % span // every]])

        saved = jax.tree.map(join, saved, late)

    times = grid.time(
        every * jnp.arange(recording.saves, dtype=int if grid.points is not None else float)
    )
    unknown = jnp.asarray(jnp.inf, head.dtype)
    states, expect, plausible = finish(saved)
    return Solution(times, states, expect.T, jnp.int32(0), 0, unknown), plausible.all()
