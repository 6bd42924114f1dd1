"""The earlier operators of a correlation function, acting at one phase of a drive or at many."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import to_coordinates
from ..._core.grid import Grid
from ..._core.linalg import norm_bound
from ..._core.operations import Sandwich
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._dilated.convergence.joint_state import start_rows
from ..._dilated.lindblad.scheme import Scheme, build_process
from ..._dilated.model.model import Model

# A kicked state is scaled to length 1, unless it is below this and may be rounding alone.
_FAINTEST = 1e-10


class Operators(NamedTuple):
    """Those of `⟨C(0) A(t) B(0)⟩ = tr[A U(t) B ρ C]`."""

    a: Complex[Array, "d d"]
    b: Complex[Array, "d d"]
    c: Complex[Array, "d d"]
    hermitian: bool  # C is known to be B†, so that a Hermitian ρ stays so


class Kicked(NamedTuple):
    """`B ρ C` for each phase, carried to the end of the first period if there are several.

    Rows and values are in units of `unit`.
    """

    rows: Float[Array, "parts size"]
    opening: Complex[Array, "steps phases"]  # ⟨A⟩ in that period, and zero before each kick
    features: Float[Array, "n 2"]  # the real and imaginary coordinates of A
    unit: Float[Array, ""]
    sizes: Float[Array, " 2"]  # ‖A‖, and ‖B‖ ‖C‖
    error: Float[Array, ""]  # in the trace norm of ρ
    mismatch: Float[Array, ""]  # how far ρ moves in a period


def joined(values: Float[Array, "... parts"], phases: int) -> Complex[Array, "... phases"]:
    """One complex number from the parts of each phase."""
    split = values.reshape(*values.shape[:-1], phases, values.shape[-1] // phases)
    return split[..., 0] + 1j * (split[..., 1] if split.shape[-1] == 2 else 0)


def expectations(values: Float[Array, "... parts 2"], phases: int) -> Complex[Array, "... phases"]:
    """⟨A⟩ for each phase, from products with `Kicked.features`."""
    return joined(values[..., 0] + 1j * values[..., 1], phases)


def kick_steps(period: int, phases: int) -> np.ndarray:
    return np.arange(phases) * (period // phases)


def phase_weights(phases: int) -> Float[np.ndarray, "2 phases"]:
    """The average over all phases, and that over every second, whose distance is its error."""
    half = np.arange(phases) % 2 == 0
    return np.stack([np.full(phases, 1 / phases), half / half.sum()])


@compiled
def kick(
    model: Model, grid: Grid, scheme: Scheme, start: Start, operators: Operators, phases: int
) -> Kicked:
    process = build_process(model, grid, scheme)
    state, coordinates = start_rows(process, start), to_coordinates(operators.a)
    features = jnp.stack([coordinates.real, coordinates.imag], axis=1)
    sizes = jnp.stack([norm_bound(operators.a), norm_bound(operators.b) * norm_bound(operators.c)])
    strength = jnp.where(sizes[1] > 0, sizes[1], 1)
    operation = Sandwich(operators.b[None] / strength, operators.c[None])
    sandwiched = lambda state: process.sandwich(operation, state, operators.hermitian)
    rows, opening = sandwiched(state), jnp.zeros((0, phases), coordinates.dtype)
    error = jnp.asarray(start.error, state.dtype)
    mismatch = 0 * error
    if phases > 1:
        due = np.repeat(kick_steps(grid.period, phases), len(rows))[:, None]

        def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            state, rows = carry
            rows = jnp.where(due == k, jnp.tile(sandwiched(state), (phases, 1)), rows)
            both = process.advance(k, jnp.concatenate([state, rows]))
            return (both[: len(state)], both[len(state) :]), process.reduce(rows) @ features

        blank = jnp.zeros((len(due), process.size), rows.dtype)
        (last, rows), seen = jax.lax.scan(
            jax.checkpoint(step), (state, blank), jnp.arange(grid.period)
        )
        opening = expectations(seen, phases)
        mismatch = process.norm(jax.lax.stop_gradient(last - state)).sum()
        error = error + mismatch + grid.period * process.step_error
    length = jnp.linalg.norm(jax.lax.stop_gradient(rows))
    length = jnp.where(length > _FAINTEST, length, 1)
    error, mismatch = jax.lax.stop_gradient((error, mismatch))
    return Kicked(
        rows / length, opening / length, features, length * strength, sizes, error, mismatch
    )
