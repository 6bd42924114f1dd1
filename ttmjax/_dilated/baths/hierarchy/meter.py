"""The baths' fields in a hierarchy, whose first tier holds them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ...._core.precision import compiled
from ..meter import Fields
from .equations import Terms
from .indices import Tables


@compiled
def fields_of(terms: Terms, exchanges: tuple[int, ...]) -> Fields:
    count, room, _ = terms.turns.shape
    owners = np.array([*range(count - len(exchanges)), *exchanges])
    lowered, lifted = terms.lowered.reshape(count, room), terms.lifted.reshape(2, count, room)
    own = np.eye(count)[:, :, None]
    placed = lambda weights: jnp.pad((own * weights[None]).reshape(count, -1), ((0, 0), (1, 0)))
    return Fields(
        terms.operators,
        terms.markovian,
        placed(lowered),
        placed(jnp.einsum("ck,ckl->cl", lowered, terms.turns)),
        jnp.einsum("ck,sek->sce", lowered, lifted) * (owners[:, None] == owners)[None],
        terms.pulls.reshape(count, room),
        abs(terms.turns).sum(axis=2),
    )


def first_tier(tables: Tables, terms: Terms) -> Int[np.ndarray, " k"]:
    """The state, and then the operator with one quantum in each term of each coupling."""
    others, labels, factors = (part[:, 0] for part in tables.children)
    operators = np.zeros(1 + len(terms.lowered), int)
    operators[1 + labels[factors != 0]] = others[factors != 0]
    return operators
