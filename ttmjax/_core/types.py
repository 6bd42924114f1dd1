"""Names for what users may pass. The checks at the boundary turn these into arrays."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import numpy as np


class ForeignMatrix(Protocol):
    """A matrix of another library: a `Qobj`, a dynamiqs array or a SciPy sparse matrix."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class HasReference(Protocol):
    """A result that carries a reference, as that of `optimize_reference` does."""

    @property
    def reference(self) -> Any: ...


# A checked array: NumPy while it is concrete, and JAX once traced or computed.
AnyArray: TypeAlias = jax.Array | np.ndarray
# For functions written with array methods alone, which give back the kind of array they get.
ArrayT = TypeVar("ArrayT", bound=AnyArray)
DTypeLike: TypeAlias = np.dtype | type
RealLike: TypeAlias = float | np.number | AnyArray
ScalarLike: TypeAlias = complex | np.number | AnyArray
ArrayLike: TypeAlias = ScalarLike | ForeignMatrix | Sequence["ArrayLike"]
# A matrix, as an array, nested lists or another library's object.
OperatorLike: TypeAlias = AnyArray | ForeignMatrix | Sequence[ArrayLike]
# A density matrix or a ket.
StateLike: TypeAlias = OperatorLike
# A number, a function of time, or QuTiP's string in t.
CoefficientLike: TypeAlias = ScalarLike | Callable[..., ArrayLike] | str
# An operator, a pair (operator, coefficient), a sum of these as a list, or a function of time.
TermsLike: TypeAlias = (
    AnyArray | ForeignMatrix | Callable[..., OperatorLike] | Sequence["TermsLike | CoefficientLike"]
)
# One state of the environment, one for each start, or a function of time.
ReferenceLike: TypeAlias = StateLike | Callable[..., StateLike] | HasReference
