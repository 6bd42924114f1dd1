"""The operations that can hang a CPU when several run at once.

Given a large enough stack of matrices, the LAPACK kernels of jaxlib 0.10 hand the work to XLA's
thread pool and wait for it on a thread of that same pool. Once every thread waits, none works. A
single matrix is never handed on. The FFT shares the pool too, so it gets the same care.
"""

import math
import weakref
from typing import NamedTuple

from jax.extend import core

from ..._core.linalg import LAPACK_WAITS

_LAPACK = (
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
)
# jaxlib hands on 2e5 operations or more, and we allow 100 n³ for an n by n matrix.
_SAFE_CUBES = 2000


class Hazards(NamedTuple):
    if_batched: bool  # `vmap` would make a stack of matrices
    as_it_is: bool


_known: weakref.WeakKeyDictionary[core.Jaxpr, Hazards] = weakref.WeakKeyDictionary()


def _is_large_stack(shape: tuple[int, ...]) -> bool:
    stack = math.prod(shape[:-2])
    return stack > 1 and stack * max(shape[-2:]) ** 3 >= _SAFE_CUBES


def _takes_turns(equation: core.JaxprEqn) -> bool:
    """Whether `vmap` makes a loop of it, as it does of our own factorisations."""
    return getattr(equation.params.get("rule"), "__qualname__", "").startswith("sequential_vmap")


def hazards(jaxpr: core.Jaxpr) -> Hazards:
    """Whether a program may wait for the thread pool."""
    if jaxpr not in _known:
        found = []
        for equation in jaxpr.eqns:
            for inner in map(hazards, core.jaxprs_in_params(equation.params)):
                found.append(inner._replace(if_batched=False) if _takes_turns(equation) else inner)
            if equation.primitive.name == "fft":
                found.append(Hazards(False, True))
            elif LAPACK_WAITS and equation.primitive.name in _LAPACK:
                shapes = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
                found.append(Hazards(True, any(map(_is_large_stack, shapes))))
        _known[jaxpr] = Hazards(any(h.if_batched for h in found), any(h.as_it_is for h in found))
    return _known[jaxpr]
