"""The principal logarithm of a real matrix, which JAX lacks.

Repeated square roots bring the matrix near the identity, where a quadrature serves. Unlike an
eigendecomposition, that holds at exceptional points, and can be differentiated as it stands.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.linalg import factorise
from ..._core.precision import epsilon

_ROOTS, _MOST_ITERATIONS, _NODES = 5, 32, 12
# An eigenvalue within this angle of the negative axis could lie on either side of the cut.
_CUT = 1e-3


def _square_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Denman and Beavers's iteration, in its product form."""
    one = jnp.eye(len(matrix), dtype=matrix.dtype)

    def improve(root: Array, product: Array, _: Array) -> tuple[Array, Array, Array]:
        inverse = jnp.linalg.inv(product)
        done = jnp.abs(product - one).max() < epsilon(matrix.dtype) ** 0.75
        return root @ (one + inverse) / 2, one / 2 + (product + inverse) / 4, done

    step = lambda state, _: (jax.lax.cond(state[2], lambda *same: same, improve, *state), None)
    return jax.lax.scan(step, (matrix, matrix, jnp.array(False)), length=_MOST_ITERATIONS)[0][0]


def logarithm(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """The logarithm, and whether the matrix has a real principal one. If not, it is zero."""
    one, finite = jnp.eye(len(matrix), dtype=matrix.dtype), jnp.isfinite(matrix).all()
    values = factorise(jnp.linalg.eigvals, jnp.where(finite, matrix, 0))
    exists = (abs(jnp.angle(values)) < np.pi - _CUT) & (abs(values) > epsilon(matrix.dtype))
    matrix = jnp.where(exists.all(), matrix, one)
    root, _ = jax.lax.scan(lambda power, _: (_square_root(power), None), matrix, length=_ROOTS)
    change = root - one

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] / 2 * jnp.linalg.inv(one + (1 + node[0]) / 2 * change), None

    nodes = np.stack(np.polynomial.legendre.leggauss(_NODES), axis=1).astype(matrix.dtype)
    return 2**_ROOTS * change @ jax.lax.scan(add, 0 * one, jnp.asarray(nodes))[0], exists.all()
