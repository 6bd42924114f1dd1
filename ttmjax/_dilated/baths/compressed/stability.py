"""The damping of the spurious modes that a truncation leaves. Traced code.

While the ket and the bra stay in one pair of levels, no exact mode grows. If they stay together,
all but the trace decay at least as fast as the slowest term of C(t). A truncation may have a mode
of tiny weight that breaks these rules, whatever the Hamiltonian, so it is damped here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...._core.linalg import factorise
from .paths import Sample

_ROUNDS = 4


class Generators(NamedTuple):
    """`dx/dt = drift x + Σ (commutators A + anticommutators B) x + Σ A (white · (A, B)) x`.

    The matrices act on the bath's state, and `A = -i[V, ·]` and `B = {V, ·}` on the system's.
    """

    drift: Float[Array, "room room"]
    commutators: Float[Array, "baths room room"]
    anticommutators: Float[Array, "baths room room"]
    white: Float[Array, "2 baths"]


def _damping_of(
    block: Array, least: Float[Array, ""], damped: Bool[Array, " k"]
) -> tuple[Float[Array, "k k"], Float[Array, ""], Float[Array, ""]]:
    """What reflects each mode that decays slower than `least`, the worst excess, and the radius."""
    values, vectors = factorise(jnp.linalg.eig, jnp.nan_to_num(block))
    excess = jnp.maximum(values.real + least, 0)
    # In this phase the two parts of a vector are orthogonal, and span a real invariant plane.
    vectors = vectors * jnp.exp(-0.5j * jnp.angle((vectors**2).sum(axis=0)))[None]
    parts: Complex[Array, "k 2k"] = jnp.hstack([vectors.real, vectors.imag])
    parts = parts / jnp.maximum(jnp.linalg.norm(parts, axis=0), 0.1)[None] * damped[:, None]
    return (parts * jnp.tile(2 * excess, 2)[None]) @ parts.T, excess.max(), jnp.abs(values).max()


def stabilised(
    generators: Generators,
    sample: Sample,
    values: Float[Array, " room"],
    kept: Bool[Array, " room"],
    same: Bool[Array, "room room"],
    slowest: Float[Array, ""],
) -> tuple[Generators, Float[Array, ""]]:
    """Generators without such modes, and the largest modulus of an eigenvalue.

    Args:
        values: the singular value of each state.
        kept: the states that are not padding.
        same: the pairs of states that the drift may join.
        slowest: the slowest decay in C(t).
    """
    fixed, slowest = jax.lax.stop_gradient((generators, slowest))
    others = np.arange(len(values)) > 0
    # Where states are felt as much as they are reached, spurious modes lie in the last few.
    balance = jnp.sqrt(values[None] / values[:, None])
    usual = jnp.abs(jnp.diagonal(fixed.drift)).sum() / kept.sum()
    least = jnp.where(jnp.isfinite(slowest), slowest, 0) / 2
    padding = jnp.diag(~kept * jnp.maximum(usual, 4 * least + 1e-30))
    drift, commutators, anticommutators = (
        fixed.drift * balance - padding,
        *(part * balance[None] for part in fixed[1:3]),
    )

    def survey(damping: Array) -> tuple[Array, Array, Array, Array]:
        def together(sums: Array) -> tuple[Array, ...]:
            block = drift - damping + jnp.tensordot(sums, anticommutators, 1)
            return _damping_of(block[1:, 1:], least, kept[1:])

        def apart(pair: Array) -> tuple[Array, ...]:
            block = drift - damping + jnp.tensordot(pair[1], anticommutators, 1)
            block -= 1j * jnp.tensordot(pair[0], commutators, 1)
            block -= (pair[0] ** 2 @ fixed.white[0]) * np.eye(len(block))
            more, excess, radius = _damping_of(block, 0 * least, kept & others)
            return more, excess / (pair[0] @ pair[0]), radius

        more, excess, radii = jax.lax.map(together, jnp.asarray(sample.together))
        coherent, growth, others_radii = jax.lax.map(apart, jnp.asarray(sample.apart))
        more = (jnp.pad(more.sum(axis=0), (1, 0)) + coherent.sum(axis=0)) * same
        return more, excess.max(), growth.max(initial=0), jnp.append(radii, others_radii).max()

    def mend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        damping = state[1] + state[2]
        return (state[0] + 1, damping, *survey(damping))

    nothing, one = jnp.zeros_like(drift), jnp.ones(())
    wanted = lambda state: (state[0] < _ROUNDS) & (state[3] + state[4] > 0)
    begin: tuple[Array, ...] = (0 * one, nothing, nothing, one, one, one)
    _, damping, _, excess, growth, radius = jax.lax.while_loop(wanted, mend, begin)
    # What these rounds leave is removed for certain, by damping all states or all coherences.
    damping = damping / balance + padding + jnp.diag(excess * others)
    white = generators.white + growth * np.array([[1], [0]])
    return generators._replace(drift=generators.drift - damping, white=white), radius
