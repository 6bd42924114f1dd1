"""The factorisations by which users' data is checked and inverted at the boundary.

Each has a NumPy twin for concrete data: the matrices are so small that compiling the
factorisation takes about a hundred times as long as the whole constructor. The callers use only
the operators and methods that all arrays share, and so have a single path.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.tracing import is_concrete


def _finite_part(matrices: Complex[Array, "... a b"]) -> Complex[Array, "... a b"]:
    """LAPACK may not return on NaN or infinity, which only concrete data is refused for."""
    return jnp.where(jnp.isfinite(matrices), matrices, 0)


def eigenvalues(hermitian: Complex[Array, "... a a"]) -> Float[Array, "... a"]:
    if is_concrete(hermitian):
        return cast(Array, np.linalg.eigvalsh(hermitian))
    return jnp.linalg.eigvalsh(hermitian)


def singular_values(matrices: Complex[Array, "... a b"]) -> Float[Array, "... k"]:
    if is_concrete(matrices):
        return cast(Array, np.linalg.svd(matrices, compute_uv=False))
    return jnp.linalg.svd(_finite_part(matrices), compute_uv=False)


def pseudo_inverse(matrices: Complex[Array, "... a b"]) -> Complex[Array, "... b a"]:
    if is_concrete(matrices):
        return cast(Array, np.linalg.pinv(matrices))
    return jnp.linalg.pinv(_finite_part(matrices))
