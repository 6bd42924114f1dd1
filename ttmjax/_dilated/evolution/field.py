"""What the integrator needs to know of an equation."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from ..drives.coefficients import NextStop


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

    @abc.abstractmethod
    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        """A function from a time in `[start, end]` to the next one that no step may cross."""
