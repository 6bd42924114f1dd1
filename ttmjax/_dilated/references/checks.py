"""Reference states τ of the environment, checked and laid out on the grid's starts."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.arguments import as_array
from ..._core.checks.tracing import is_concrete, namespace
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.linalg import dagger
from ..._core.precision import real_dtype
from ..._core.state_checks import Start, as_density_matrix, lowest_eigenvalue, state_tolerance
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray, ReferenceLike, StateLike
from ..lindblad.real_forms import environment_state
from ..model.model import Model
from .correlated import CorrelatedPath, CorrelatedReference, References
from .trainable import TrainableReference


def is_function_of_time(reference: object) -> bool:
    """A Qobj is callable too, but has a shape."""
    return callable(reference) and not hasattr(reference, "shape")


def _sampled(reference: Callable[..., StateLike], times: AnyArray) -> Array:
    try:
        return as_array(jax.vmap(reference)(times), "reference")
    except (TypeError, jax.errors.JAXIndexError) as error:
        if not is_concrete(times):
            raise TTMError(
                "`reference` cannot be traced by JAX, but the grid is traced. "
                "Write it with jax.numpy."
            ) from error
        return as_array([reference(float(t)) for t in times], "reference")


def _same_times(one: object, other: Grid) -> bool:
    form = lambda grid: (grid.period, grid.transient, grid.points is None)
    if not isinstance(one, Grid) or form(one) != form(other):
        return False
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(not is_concrete(a, b) or np.array_equal(a, b) for a, b in pairs)


def correlated_in(given: object) -> CorrelatedReference | None:
    """The correlated reference that `given` is, or that the optimiser's result holds."""
    reference = getattr(given, "reference", given)
    return reference if isinstance(reference, CorrelatedReference) else None


def _rows_for(reference: CorrelatedReference, model: Model) -> Float[Array, "starts n size"]:
    if reference.dims != model.dims:
        raise TTMError(
            f"`reference` was made for dims={reference.dims}, but the model has dims={model.dims}."
        )
    if reference.parameters.ndim != 3:
        raise TTMError("`reference` holds a batch. Apply the function to it with jax.vmap.")
    if reference.plan is not None and not model.baths:
        raise TTMError("`reference` is correlated with baths, but the model has none.")
    return as_array(reference.parameters, "reference", real_dtype(model.dtype))


def require_product_references(model: Model) -> None:
    if model.baths and model.dims[1] == 1:
        raise TTMError(
            'Baths have only one product reference, their equilibrium. Use form="correlated".'
        )


def as_correlated_path(reference: CorrelatedReference, model: Model) -> CorrelatedPath:
    """The reference as a function of time, for an exact kernel."""
    rows = _rows_for(reference, model)
    if reference.times is None or reference.times[2]:
        raise TTMError(
            "A correlated reference has values between its steps only on an even grid with no "
            "transient. Take the kernel of its tensors with ttmjax.memory_kernel."
        )
    return CorrelatedPath(rows, reference.times[0], reference.times[3])


def as_references(
    given: ReferenceLike, model: Model, grid: Grid
) -> tuple[References, Int[Array, ""]]:
    """One density matrix, or the rows of one embedding, for each start, and a status."""
    reference: Any = getattr(given, "reference", given)  # the optimiser's result
    e, starts = model.dims[1], grid.starts
    if isinstance(reference, CorrelatedReference):
        rows = _rows_for(reference, model)
        form = reference.times[1:3] if reference.times else (grid.period, grid.transient)
        if len(rows) != 1 and (len(rows), form) != (starts, (grid.period, grid.transient)):
            raise TTMError(
                f"`reference` was made for a grid with another period or transient than {grid}. "
                "Make it for this one."
            )
        invalid = flag(~(abs(rows) < np.inf).all(), Status.INVALID_INPUT)
        return namespace(rows).broadcast_to(rows, (starts, *rows.shape[1:])), invalid
    if isinstance(reference, TrainableReference) and reference.frequency is None:
        reference = reference.on(grid)
    elif hasattr(reference, "array") and _same_times(getattr(reference, "grid", None), grid):
        reference = reference.array
    repeats = flag(False, Status.NOT_PERIODIC)
    if is_function_of_time(reference):
        later = np.arange(starts, starts + 3 * grid.period * (grid.points is None))
        samples = _sampled(reference, grid.time(np.arange(starts + len(later))))
        reference = samples[:starts]
        drift = namespace(samples).abs(samples[starts:] - samples[grid.start(later)])
        broken = (drift > state_tolerance(samples.dtype)).any()
        if is_concrete(broken) and broken:
            raise TTMError(
                f"`reference` does not repeat with the grid's period of {grid.period} step(s). "
                "Make period · dt a common period of the drives and the reference, or give an "
                "array with one state for each start."
            )
        repeats = flag(broken, Status.NOT_PERIODIC)
        if reference.ndim == 2:
            reference = reference[..., None]  # kets
    states, status = as_density_matrix(reference, "reference", e, model.dtype)
    if states.shape[:-2] not in ((), (1,), (starts,)):
        raise TTMError(
            f"`reference` must have shape ({e}, {e}), or ({starts}, {e}, {e}) for the grid's "
            f"transient + period starts, but has {states.shape}."
        )
    xp = namespace(states)
    states = states + dagger(states)
    states = states / states.trace(axis1=-2, axis2=-1).real[..., None, None]
    return xp.broadcast_to(states, (starts, e, e)), first_fault(status, repeats)


def default_reference(start: Start, d: int) -> Complex[Array, "e e"]:
    """`tr_S ρ₀`. For another operator, τ if it is `A ⊗ τ`, and otherwise some valid state."""
    xp, e = namespace(start.matrix, start.is_state), len(start.matrix) // d
    if xp is np and start.is_state:
        return environment_state(start.matrix, d)
    split = start.matrix.reshape(d, e, d, e)
    system = split.trace(axis1=1, axis2=3)
    factor = (system.conj()[:, None, :, None] * split).sum(axis=(0, 2))
    weight = factor.trace().real
    factor = (factor + dagger(factor)) / (2 * xp.where(weight > 0, weight, 1))
    lowest = lowest_eigenvalue(factor)
    usable = (weight > 0) & (lowest >= -state_tolerance(factor.dtype) / 2)
    factor = xp.where(usable, factor, np.eye(e, dtype=factor.dtype) / e)
    return xp.where(start.is_state, environment_state(start.matrix, d), factor)
