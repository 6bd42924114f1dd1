"""The projector `P_t X = tr_E X ⊗ τ(t)`, for a reference that is a smooth function of time."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.arguments import as_array
from ..._core.checks.states import as_density_matrix, density_status, state_tolerance
from ..._core.checks.tracing import frozen, is_concrete, namespace
from ..._core.errors import TTMError
from ..._core.linalg import dagger
from ..._core.precision import compiled
from ..._core.status import Status, first_fault, flag
from ..drives.coefficients import NextStop
from ..drives.functions import TracedFunction
from ..lindblad.generators import Generator
from ..lindblad.model import Model
from ..lindblad.real_forms import embedding, reduction
from ..references.checks import is_function_of_time


class _Fixed(eqx.Module):
    state: Complex[Array, "e e"]

    def __call__(self, t: Float[Array, ""]) -> Complex[Array, "e e"]:
        return self.state


class Path(eqx.Module):
    """τ(t) as a pytree that holds all the numbers it depends on."""

    function: Any
    dtype: np.dtype = eqx.field(static=True)

    def given(self, t: Float[Array, ""]) -> Complex[Array, "e e"]:
        """The user's value, as a matrix."""
        value = jnp.asarray(self.function(t)).astype(self.dtype)
        return value if value.shape == (len(value),) * 2 else jnp.outer(value, value.conj())

    def __call__(self, t: Float[Array, ""]) -> Complex[Array, "e e"]:
        # P is a projector only if the trace is exactly 1.
        value = self.given(t)
        return (value + dagger(value)) / (2 * jnp.trace(value).real)


def as_path(reference: Any, model: Model) -> Path:
    """A path from a state, a JAX function of time, or a callable module."""
    reference, e = getattr(reference, "reference", reference), model.dims[1]
    if not is_function_of_time(reference):
        state, _ = as_density_matrix(reference, "reference", e, model.dtype)
        if state.size != e * e and not (is_concrete(state) and (state == state[:1]).all()):
            raise TTMError(
                f"`reference` has shape {state.shape}, but the exact kernel needs τ and its "
                "derivative at all times. Give one state or a function of time, or take the "
                "kernel of this reference's tensors with ttmjax.memory_kernel."
            )
        return Path(_Fixed(state.reshape(-1, e, e)[0]), model.dtype)
    is_module = isinstance(reference, eqx.Module)
    try:
        if not (is_module and all(map(eqx.is_array, jax.tree.leaves(reference)))):
            reference = TracedFunction(reference)
        shape = jax.eval_shape(lambda t: reference(t), np.zeros(())).shape
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise TTMError(
            "`reference` must be a function of t alone that JAX can trace, as its derivative is "
            "needed. Write it with jax.numpy in place of numpy, and jnp.where in place of `if`."
        ) from error
    if shape not in ((e, e), (e,), (e, 1)):
        raise TTMError(f"`reference` must return a ({e}, {e}) matrix, but gives shape {shape}.")
    return Path(reference, model.dtype)


class Samples(NamedTuple):
    """τ and dτ/dt at some times."""

    states: Complex[Array, "... e e"]
    slopes: Complex[Array, "... e e"]


@compiled
def _sample(path: Path, times: Float[Array, " k"]) -> Samples:
    return Samples(*jax.lax.map(lambda t: jax.jvp(path.given, (t,), (jnp.ones_like(t),)), times))


def sample_path(path: Path, times: Float[Array, " k"]) -> tuple[Samples, Int[Array, ""]]:
    """Checked samples, and a status."""
    if isinstance(path.function, _Fixed):
        state = path.function.state
        states = namespace(state).broadcast_to(state, (len(times), *state.shape))
        slopes: Any = np.zeros(states.shape, path.dtype)
    else:
        states, slopes = (as_array(part, "reference") for part in _sample(path, times))
    valid = density_status(states, "reference", state_tolerance(path.dtype))
    smooth = namespace(slopes).isfinite(frozen(slopes)).all()
    traces = states.trace(axis1=1, axis2=2).real[:, None, None]
    states = states / traces
    slopes = (slopes - states * slopes.trace(axis1=1, axis2=2)[:, None, None]) / traces
    return Samples(states, slopes), first_fault(valid, flag(~smooth, Status.INVALID_INPUT))


class ProjectedField(eqx.Module):
    """`Q_t L_t`, with `Q = 1 - P`, for `integrate`."""

    generator: Generator
    path: Path

    def __call__(self, t: Float[Array, ""], rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        dims, moved = self.generator.model.dims, self.generator(t, rows)
        return moved - (moved @ reduction(dims, rows.dtype)) @ embedding(self.path(t), dims[0])

    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return self.generator.rate(t)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return self.generator.stops(start, end)


class Blocks(NamedTuple):
    """How the equation couples the system to the rest, as matrices that act on rows."""

    local: Float[Array, "n n"]  # tr_E L P
    outward: Float[Array, "n DD"]  # Q L P - dP/dt
    inward: Float[Array, "DD n"]  # tr_E L


def blocks_at(generator: Generator, t: Float[Array, ""], sample: Samples) -> Blocks:
    dims = generator.model.dims
    embed = embedding(sample.states, dims[0])
    reduce = jnp.asarray(reduction(dims, embed.dtype))
    moved, transposed = jax.vjp(lambda rows: generator(t, rows), embed)
    local = moved @ reduce
    outward = moved - local @ embed - embedding(sample.slopes, dims[0])
    return Blocks(local, outward, transposed(reduce.T)[0].T)
