"""The third-order response to three short pulses, at given frequencies. Traced code.

With μ the raising part of the dipole, the non-rephasing signal is
`tr μ† R(ω₃) [μ, U(T) [μ†, R(ω₁) [μ, ρ]]]`, where R is the Laplace transform of U. In the rephasing
signal, the state that enters the wait T is the adjoint of that one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.grid import Grid
from ..._core.linalg import dagger
from ..._core.operations import Sandwich
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._dilated.convergence.joint_state import start_rows
from ..._dilated.evolution.continuous import Adjoint
from ..._dilated.evolution.runge_kutta import PreparedField
from ..._dilated.lindblad.scheme import Scheme, build_continuous, build_process
from ..._dilated.model.model import Model
from .contraction import as_complex, observable_rows, pulled_back, unit_for
from .following import follow
from .legs import Leg
from .refinement import Reading
from .resolvent import resolvent

# Whether the second and the third pulse act from the left and from the right.
PATHWAYS = {
    "all": ((1, 1), (1, 1)),
    "bleach": ((1, 0), (1, 1)),
    "stimulated_emission": ((0, 1), (0, 1)),
    "excited_absorption": ((0, 1), (1, 0)),
}
# A resolvent's relative error is taken to be this many times its residual.
_GAIN = 100
# A transform whose part in phase with its source is below this has no line width.
_UNDAMPED = 1e-11


class Pulses(NamedTuple):
    raising: Complex[Array, "n d d"]
    weights: Float[Array, "n n n n"]  # of the components that the four interactions take
    omega1: Float[Array, " f1"]
    omega3: Float[Array, " f3"]
    broadening: Float[Array, ""]
    pathway: str


def isotropic_weights(polarizations: Float[Array, "4 3"]) -> Float[Array, "3 3 3 3"]:
    """The mean over all orientations of a product of four projections."""
    cosines, one = polarizations @ polarizations.T, np.eye(3)
    pairings = cosines[0, 1:] * cosines[np.array([2, 1, 1]), np.array([3, 3, 2])]
    deltas = [np.einsum(f"{pairs}->ijkl", one, one) for pairs in ("ij,kl", "ik,jl", "il,jk")]
    return np.stack(deltas, -1) @ ((5 * pairings - pairings.sum()) / 30)


def _commutator(operator: Complex[Array, "d d"], sides: tuple[int, int] = (1, 1)) -> Sandwich:
    one = jnp.eye(len(operator), dtype=operator.dtype)
    return Sandwich(jnp.stack([sides[0] * operator, one]), jnp.stack([one, -sides[1] * operator]))


def _longest(rows: Float[Array, "2 ... size"]) -> Float[Array, ""]:
    return jnp.sqrt((jax.lax.stop_gradient(rows) ** 2).sum(axis=(0, -1)).max())


def _transforms(
    field: PreparedField, sources: Float[Array, "n 2 size"], shifts: Array, aim: Array, room: int
) -> tuple[Float[Array, "n 2 f size"], Float[Array, ""], Float[Array, ""]]:
    """With their largest residual, and about how long the sources live."""
    rows, residuals = jax.lax.map(lambda x: resolvent(field, x, shifts, aim, room=room), sources)
    fixed, sources = jax.lax.stop_gradient((rows, sources))
    size, length = _longest(sources.swapaxes(0, 1)), _longest(fixed.swapaxes(0, 1))
    in_phase = jnp.abs(jnp.einsum("npfx,npx->nf", fixed, sources)).max()
    damped = (in_phase > _UNDAMPED * size * length) | ~(size > 0)
    return rows, residuals.max(), jnp.where(damped, length / unit_for(size), jnp.inf)


@compiled
def response_of(
    model: Model,
    grid: Grid,
    scheme: Scheme,
    start: Start,
    pulses: Pulses,
    leg: Leg,
    order: Int[Array, " waits"],
    aim: Float[Array, ""],
    room: int,
) -> Reading:
    """The rephasing and the non-rephasing signal, as `(2, ω₁, waits, ω₃)`."""
    process, raising = build_process(model, grid, scheme), jnp.asarray(pulses.raising)
    field = build_continuous(model, grid, scheme).generator
    state, (second, third) = start_rows(process, start), PATHWAYS[pulses.pathway]
    finest = jnp.maximum(aim / _GAIN, 10 * epsilon(state.dtype))

    kicked = jax.lax.map(lambda up: process.sandwich(_commutator(up), state), raising)
    shifts = pulses.broadening - 1j * pulses.omega1
    states, residual, lifetime = _transforms(field, kicked, shifts, finest, room)
    emitting = jax.lax.map(lambda up: observable_rows(process, dagger(up)), raising)
    shifts = pulses.broadening + 1j * pulses.omega3
    observables, other, later = _transforms(Adjoint(field), emitting, shifts, finest, room)

    def probed(item: tuple[Array, Array]) -> Float[Array, "2 f3 size"]:
        return pulled_back(
            process, _commutator(item[0], third), jnp.tensordot(item[1], observables, 1)
        )

    def add(total: tuple[Array, ...], pair: Array) -> tuple[tuple[Array, ...], None]:
        """The terms in which the first two pulses take this pair of components."""
        i, j = divmod(pair, len(raising))
        rows = process.sandwich(_commutator(dagger(raising[j]), second), states[i])
        partners = jax.lax.map(probed, (raising, jnp.asarray(pulses.weights)[i, j])).sum(axis=0)
        size, unit = unit_for(_longest(rows)), _longest(rows) * _longest(partners)
        seen, _, errors = follow(process, rows / size, leg, aim, partners.reshape(-1, process.size))
        products = size * jnp.moveaxis(seen.reshape(*seen.shape[:3], 2, -1), 3, 1)
        values = jnp.stack([as_complex(products.at[1].multiply(-1)), as_complex(products)])
        return jax.tree.map(jnp.add, total, (values, unit, unit * errors)), None

    shape = 2, len(pulses.omega1), leg.saves, len(pulses.omega3)
    zeros: tuple[Array, ...] = jnp.zeros(shape, raising.dtype), jnp.zeros(()), jnp.zeros(2)
    values, unit, (bound, drift) = jax.lax.scan(add, zeros, jnp.arange(len(raising) ** 2))[0]
    residuals = jnp.stack([residual, other])
    met, unmet = (
        _GAIN * unit * (residuals * side).sum()
        for side in (residuals <= finest, residuals > finest)
    )
    lifetime = jnp.maximum(lifetime, later)
    return Reading(
        values[:, :, order], unit, bound, drift + met, unmet, unit * start.error, lifetime
    )
