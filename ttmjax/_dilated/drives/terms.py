"""Operators with their coefficients: the terms of a Hamiltonian and of a jump operator."""

import itertools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._core.checks.tracing import frozen
from .coefficients import Coefficient, Constant, Rate


class Term(eqx.Module):
    """An operator on system ⊗ environment, times a function of time."""

    operator: Complex[Array, "D D"]
    coefficient: Coefficient

    @property
    def is_constant(self) -> bool:
        return isinstance(self.coefficient, Constant)


class Dissipator(eqx.Module):
    """`D[L] ρ = L ρ L† - ½{L†L, ρ}` for a constant operator L."""

    operator: Complex[Array, "D D"]


class Jump(eqx.Module):
    """A jump operator `Σ_k f_k(t) A_k`, as dissipators of constant operators with signed rates.

    The cross terms of `A_j` and `A_k` are `D[A_j + A_k] - D[A_j] - D[A_k]` times `Re f_j f_k*`,
    and the same with `A_j - i A_k` times `Im f_j f_k*`. Each `A_k` is first divided by its
    largest entry, or the difference would lose a small operator beside a large one.
    """

    terms: tuple[Term, ...]
    scales: tuple[Float[Array, ""], ...]

    def __init__(self, terms: tuple[Term, ...]) -> None:
        largest = [abs(frozen(term.operator)).max() for term in terms if len(terms) > 1]
        self.terms, self.scales = terms, tuple(size + (size == 0) for size in largest)

    def _crossings(self) -> list[tuple[int, int, complex]]:
        """Each `(j, k, phase)` for which `A_j + phase · A_k` is needed."""
        is_complex = [term.coefficient.is_complex for term in self.terms]
        return [
            (j, k, phase)
            for j, k in itertools.combinations(range(len(self.terms)), 2)
            for phase in (1, -1j)[: 1 + (is_complex[j] or is_complex[k])]
        ]

    def dissipators(self) -> list[Dissipator]:
        if len(self.terms) == 1:
            return [Dissipator(self.terms[0].operator)]
        units = [term.operator / scale for term, scale in zip(self.terms, self.scales, strict=True)]
        mixed = [units[j] + phase * units[k] for j, k, phase in self._crossings()]
        return [Dissipator(operator) for operator in units + mixed]

    def rates(self, t: Float[Array, ""]) -> list[Float[Array, ""]]:
        """The weight of each of the `dissipators`. Traced."""
        values = [term.coefficient.traced(t) for term in self.terms]
        if isinstance(self.terms[0].coefficient, Rate):
            return values
        if len(values) > 1:
            values = [value * scale for value, scale in zip(values, self.scales, strict=True)]
        own, mixed = [jnp.real(value * jnp.conj(value)) for value in values], []
        for j, k, phase in self._crossings():
            mixed.append(jnp.real(phase * values[j] * jnp.conj(values[k])))
            own[j], own[k] = own[j] - mixed[-1], own[k] - mixed[-1]
        return own + mixed
