"""A correlation function as the linear system that a hierarchy is built on. Traced code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.precision import compiled
from ..spectral.exponents import Exponents


class Realisation(NamedTuple):
    """`C(t) = upward · exp(-flow t) (downward[0] + i downward[1])`, plus a `markovian` δ."""

    flow: Float[Array, "room room"]
    upward: Float[Array, " room"]
    downward: Float[Array, "2 room"]
    markovian: Float[Array, " 2"]


def _chain(decays: Float[Array, " k"], start: Float[Array, " k"]) -> Float[Array, "k k"]:
    """Lanczos's basis, as rows: the first is along `start`, and `diag(decays)` is tridiagonal."""

    def link(basis: Array, k: Array) -> tuple[Array, None]:
        vector = decays * basis[k]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        return basis.at[k + 1].set(vector / jnp.linalg.norm(vector)), None

    first = jnp.zeros((len(start), len(start))).at[0].set(start / jnp.linalg.norm(start))
    return jax.lax.scan(link, first, jnp.arange(len(start) - 1))[0]


@compiled
def realise(exponents: Exponents, chained: int, room: int) -> Realisation:
    """The system in `room` terms, with the last `chained` modes rearranged as a chain.

    Modes that are slower than the system act on it as one. In a chain that one is the first link,
    and the others are hardly excited, which spares all the ways to share quanta between them.
    """
    decays, frequencies = jnp.asarray(exponents.decays), jnp.asarray(exponents.frequencies)
    amplitudes = jnp.asarray(exponents.amplitudes)
    modes, pairs, terms = len(decays), len(frequencies), exponents.terms
    owners = np.concatenate([np.arange(modes), np.arange(pairs)])
    members = np.equal.outer(owners, owners).astype(float)
    sizes = members @ (jax.lax.stop_gradient(amplitudes[:, :-1]) ** 2).sum(axis=0)
    # Any scale gives the same states. This one makes both directions alike.
    scales = jnp.where(sizes > 0, sizes, 1) ** 0.25
    turns = np.eye(terms, pairs) * frequencies[None] @ np.eye(pairs, terms, modes)
    flow = jnp.diag(decays[owners]) - turns + turns.T
    upward, downward = scales * (np.arange(terms) < modes), amplitudes[:, :-1] / scales[None]
    if chained > 1:
        slow = slice(modes - chained, modes)
        rotation = jnp.eye(terms).at[slow, slow].set(_chain(decays[slow], upward[slow]))
        flow, upward, downward = (
            rotation @ flow @ rotation.T,
            rotation @ upward,
            downward @ rotation.T,
        )
    spare = (0, room - terms)
    return Realisation(
        jnp.pad(flow, spare),
        jnp.pad(upward, spare),
        jnp.pad(downward, ((0, 0), spare)),
        amplitudes[:, -1],
    )
