"""Linear operations on the system alone: products from the left and right, or a superoperator."""

# mypy: disable-error-code="return-value"

from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Complex, Float

from .basis import from_coordinates, from_real, to_real, vectorise
from .channels import reshuffle
from .types import AnyArray, ArrayT


class Sandwich(NamedTuple):
    """`X → Σ_k left[k] X right[k]`, in d² numbers a term where a superoperator has d⁴."""

    left: Complex[AnyArray, "k d d"]
    right: Complex[AnyArray, "k d d"]


# A matrix is a superoperator in the real basis.
Operation: TypeAlias = Sandwich | Float[AnyArray, "n n"]


def superoperator_of(operation: Operation) -> Complex[AnyArray, "n n"]:
    """The column-stacked matrix."""
    if not isinstance(operation, Sandwich):
        return from_real(operation)
    return reshuffle(vectorise(operation.left).T @ vectorise(operation.right.swapaxes(1, 2)))


def real_matrix_of(operation: Operation) -> Float[AnyArray, "n n"]:
    """The matrix in the real basis, less any part that breaks Hermiticity."""
    return to_real(superoperator_of(operation)) if isinstance(operation, Sandwich) else operation


def gain_of(operation: Operation) -> Float[AnyArray, ""]:
    """A bound on the factor by which a completely positive operation enlarges a trace norm."""
    if isinstance(operation, Sandwich):
        effect = (operation.right @ operation.left).sum(axis=0)
    else:
        effect = len(operation) ** 0.25 * from_coordinates(operation[0])
    return abs(effect).sum(axis=-1).max()


def scaled(operation: Operation, factor: Any) -> Operation:
    if isinstance(operation, Sandwich):
        return Sandwich(factor * operation.left, operation.right)
    return factor * operation


def composed(later: Operation, earlier: Operation) -> Operation:
    """Two operations that keep Hermiticity, one after the other, in the smaller form."""
    if isinstance(later, Sandwich) and isinstance(earlier, Sandwich):
        count, d = len(later.left) * len(earlier.left), later.left.shape[-1]
        if count <= d * d:
            left = later.left[:, None] @ earlier.left[None]
            right = earlier.right[None] @ later.right[:, None]
            return Sandwich(left.reshape(count, d, d), right.reshape(count, d, d))
    return real_matrix_of(later) @ real_matrix_of(earlier)


def acted_on(
    operation: Operation, joint: Complex[ArrayT, "... D D"], d: int
) -> Complex[ArrayT, "... D D"]:
    """`(A ⊗ 1) X`, for a system of `d` levels."""
    e = joint.shape[-1] // d
    # One matrix on the system for each entry of the environment.
    blocks = joint.reshape(-1, d, e, d, e).transpose(0, 2, 4, 1, 3).reshape(-1, d, d)
    if isinstance(operation, Sandwich):
        moved = (operation.left[:, None] @ blocks[None] @ operation.right[:, None]).sum(axis=0)
    else:
        moved = (vectorise(blocks) @ from_real(operation).T).reshape(-1, d, d).swapaxes(1, 2)
    return moved.reshape(-1, e, e, d, d).transpose(0, 3, 1, 4, 2).reshape(joint.shape)
