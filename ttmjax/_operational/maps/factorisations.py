"""The factorisations by which users' data is checked and inverted at the boundary.

Each has a NumPy twin for concrete data: the matrices are so small that compiling the
factorisation takes about a hundred times as long as the whole constructor. The callers use only
the operators and methods that all arrays share, and so have a single path.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ..._core.checks.tracing import is_concrete
from ..._core.types import AnyArray


def _finite_part(matrices: Complex[AnyArray, "... a b"]) -> Complex[AnyArray, "... a b"]:
    """LAPACK may not return on NaN or infinity, which only concrete data is refused for."""
    return jnp.where(jnp.isfinite(matrices), matrices, 0)


def eigenvalues(hermitian: Complex[AnyArray, "... a a"]) -> Float[AnyArray, "... a"]:
    if is_concrete(hermitian):
        return np.linalg.eigvalsh(hermitian)
    return jnp.linalg.eigvalsh(hermitian)


def singular_values(matrices: Complex[AnyArray, "... a b"]) -> Float[AnyArray, "... k"]:
    if is_concrete(matrices):
        return np.linalg.svd(matrices, compute_uv=False)
    return jnp.linalg.svd(_finite_part(matrices), compute_uv=False)


def pseudo_inverse(matrices: Complex[AnyArray, "... a b"]) -> Complex[AnyArray, "... b a"]:
    if is_concrete(matrices):
        return np.linalg.pinv(matrices)
    return jnp.linalg.pinv(_finite_part(matrices))
