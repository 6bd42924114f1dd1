"""What the integrator needs to know of an equation."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from ..drives.coefficients import NextStop


class Extent(NamedTuple):
    """About the most that the eigenvalues' real and imaginary parts can be, in size."""

    damping: Float[Array, ""]
    turning: Float[Array, ""]


class Field(eqx.Module):
    """The right side of a linear equation, as a pytree that holds all that it depends on."""

    # The length of the first step that is tried, in inverse rates.
    first_step: ClassVar[float] = 1.5
    # How many leading entries of a row show whether it is at rest or partly empty. None is all.
    entries: ClassVar[int | None] = None

    @abc.abstractmethod
    def __call__(self, t: Float[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        """The time derivative of each row."""

    @abc.abstractmethod
    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """About the most that the modulus of an eigenvalue can be."""

    def extent(self) -> Extent | None:
        """Given only by a field that does not depend on time, and is best solved as a series."""
        return None

    @abc.abstractmethod
    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        """A function from a time in `[start, end]` to the next one that no step may cross."""
