"""The damping of the spurious modes that a truncation leaves. Traced code.

While the ket and the bra stay in one pair of levels, no exact mode grows. If they stay together,
all but the trace decay at least as fast as the slowest term of C(t). A truncation may have modes
of tiny weight that break these rules, whatever the Hamiltonian. Each is reflected in its own pair
of levels, which leaves every other mode as it was.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...._core.linalg import factorise
from .paths import Pairs

# There is room for this many spurious modes in each pair of levels, on average.
_SPURIOUS = 6


class Generators(NamedTuple):
    """`dx/dt = drift x + Σ (commutators A + anticommutators B) x + Σ A (white · (A, B)) x`.

    The matrices act on the bath's state, and `A = -i[V, ·]` and `B = {V, ·}` on the system's.
    """

    drift: Float[Array, "room room"]
    commutators: Float[Array, "baths room room"]
    anticommutators: Float[Array, "baths room room"]
    white: Float[Array, "2 baths"]


class Damping(NamedTuple):
    """It adds `Σ right P (left · x) Q` to `dx/dt`, and its adjoint. P and Q project on a pair."""

    right: Complex[Array, "modes room"]
    left: Complex[Array, "modes room"]
    pairs: Int[Array, " modes"]


def _modes_of(block: Complex[Array, "room room"]) -> tuple[Array, Array, Array]:
    values, vectors = jnp.linalg.eig(block)
    return values, vectors.T, jnp.linalg.inv(vectors)


def damping_of(
    generators: Generators, pairs: Pairs, slowest: Float[Array, ""]
) -> tuple[Damping, Float[Array, ""]]:
    """The damping, which has no derivative, and the largest modulus of an eigenvalue."""
    (drift, commutators, anticommutators, white), slowest = jax.lax.stop_gradient(
        (generators, slowest)
    )
    room = len(drift)
    others = np.arange(room) > 0

    def of_pair(pair: tuple[Array, Array]) -> tuple[Array, ...]:
        difference, total = pair
        together = (difference == 0).all()
        block = (
            drift
            + jnp.tensordot(total, anticommutators, 1)
            - difference**2 @ white[0] * np.eye(room)
        )
        block = block - 1j * jnp.tensordot(difference, commutators, 1)
        # The trace is set apart, as a mode that needs no damping.
        alone = block * others[None] - np.diag(~others) * slowest
        values, right, left = factorise(
            _modes_of, jnp.nan_to_num(jnp.where(together, alone, block))
        )
        excess = jnp.maximum(values.real + together * slowest / 2, 0)
        # In a pair of equal levels the adjoint repeats the term.
        return excess, right * ((together - 2) * excess)[:, None], left, jnp.abs(values)

    excess, right, left, sizes = jax.lax.map(of_pair, (pairs.differences, pairs.sums))
    count = min(room // 2, _SPURIOUS * len(excess))
    worst, chosen = jax.lax.top_k(excess.ravel(), count)
    right, left = (
        jnp.where(worst[:, None] > 0, part.reshape(-1, room)[chosen], 0) for part in (right, left)
    )
    return Damping(right, left, chosen // room), sizes.max()
