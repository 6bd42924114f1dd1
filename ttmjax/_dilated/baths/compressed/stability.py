"""The damping of the spurious modes that a truncation leaves.

While the ket and the bra stay in one pair of levels, no exact mode grows. If they stay together,
all but the trace decay at least as fast as the slowest term of C(t). A truncation may have modes
of tiny weight that break these rules, whatever the Hamiltonian. Each is reflected in its own pair
of levels, which leaves every other mode as it was.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...._core.checks.tracing import frozen
from ...._core.types import AnyArray
from .paths import Pairs
from .routines import Routines


class Generators(NamedTuple):
    """`dx/dt = drift x + Σ (commutators A + anticommutators B) x + Σ A (white · (A, B)) x`.

    The matrices act on the bath's state, and `A = -i[V, ·]` and `B = {V, ·}` on the system's. The
    first row of `commutators` reads each bath's field, and `motions` how fast the bath changes it.
    """

    drift: Float[Array, "room room"]
    commutators: Float[Array, "baths room room"]
    anticommutators: Float[Array, "baths room room"]
    white: Float[Array, "2 baths"]
    motions: Float[Array, "baths room"]


class Damping(NamedTuple):
    """It adds `Σ right P (left · x) Q` to `dx/dt`, and its adjoint. P and Q project on a pair."""

    right: Complex[Array, "modes room"]
    left: Complex[Array, "modes room"]
    pairs: Int[Array, " modes"]


def damping_of(
    generators: Generators, pairs: Pairs, slowest: Float[AnyArray, ""], room: int, using: Routines
) -> tuple[Damping, Float[Array, ""]]:
    """The damping, which has no derivative, and the largest modulus of an eigenvalue."""
    (drift, commutators, anticommutators, white, _), slowest = frozen((generators, slowest))
    arrays, rank = using.arrays, len(drift)
    others = np.arange(rank) > 0

    def of_pair(pair: tuple[Array, Array]) -> tuple[Array, ...]:
        difference, total = pair
        together = (difference == 0).all()
        block = drift + arrays.tensordot(total, anticommutators, 1)
        block = block - 1j * arrays.tensordot(difference, commutators, 1)
        # The trace is set apart, as a mode that needs no damping.
        alone = block * others[None] - np.diag(~others) * slowest
        apart = block - difference**2 @ white[0] * np.eye(rank)
        block = arrays.nan_to_num(arrays.where(together, alone, apart))
        excess_of = lambda values: (values.real + together * slowest / 2).clip(min=0)

        def reflected() -> tuple[Array, ...]:
            values, vectors = using.factorise(arrays.linalg.eig, block)
            excess, left = excess_of(values), using.factorise(arrays.linalg.inv, vectors)
            # In a pair of equal levels the adjoint repeats the term.
            return excess, vectors.T * ((together - 2) * excess)[:, None], left

        values = using.factorise(arrays.linalg.eigvals, block)
        excess = excess_of(values)
        return *using.cond(excess.any(), reflected, lambda: (excess, block, block)), abs(values)

    excess, right, left, sizes = using.map(of_pair, (pairs.differences, pairs.sums))
    # More levels share the states, so each pair has more of them that it never visits.
    count = min(2 * room, 2 * len(excess) ** 2) if len(pairs.sums[0]) <= 2 else room // 2
    chosen = (-excess.ravel()).argsort()[:count]
    spare = (0, count - len(chosen)), (0, room - rank)
    right, left = (
        arrays.pad(arrays.where(excess[..., None] > 0, part, 0j).reshape(-1, rank)[chosen], spare)
        for part in (right, left)
    )
    return Damping(right, left, arrays.pad(chosen // rank, spare[0])), sizes.max()
