"""A system and its environment under a Lindblad equation."""

from collections.abc import Mapping, Sequence
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ..._core.checks.arguments import as_count, require_choice, require_type
from ..._core.checks.tracing import is_concrete, to_host
from ..._core.errors import TTMError
from ..._core.precision import complex_dtype, real_dtype, require_precision
from ..._core.types import AnyArray, TermsLike
from ..drives.coefficients import Coefficient
from ..drives.parsing import parse_equation
from ..drives.terms import Dissipator, Jump, Term
from .bath import Bath, BathsLike, as_baths, require_suited
from .parity import Operators, require_parity


class Model(eqx.Module):
    """`dρ/dt = -i[H(t), ρ] + Σ_k (L_k ρ L_k† - ½{L_k† L_k, ρ})` on system ⊗ environment.

    Args:
        H: a matrix, a `QobjEvo`, a dynamiqs time-dependent array, or a list such as
            `[H0, (H1, f)]` for `H0 + f(t) H1`. A coefficient `f` is a number, a function, one of
            QuTiP's strings, or a `Cosine`, `Pulse`, `PiecewiseConstant` or `Sampled`. A function
            is read once, when the model is built. One that JAX cannot trace is tabulated for each
            run, and has no derivative. Terms may be non-Hermitian if their sum is Hermitian.
        jumps: a list of jump operators, each written as `H` is: `L`, or `(L, f)` for `f(t) L`,
            whose rate is `|f(t)|²`, or `[A, (B, g)]` for `A + g(t) B`.
        dims: the dimensions `(d, e)` of system and environment. It may be left out for a `Qobj`
            with two tensor factors, or with one, which is then the system.
        args: values for the other names in functions and strings, as in QuTiP.
        baths: each a `Bath`, a `Lead` or QuTiP's `(environment, coupling)`. They start in
            equilibrium, uncorrelated with the rest. With baths, `dims` is `(len(H), 1)` by default.
        depth: the depth of the baths' hierarchy; by default it holds what `tol` needs.
        bath_method: `"hierarchy"`, `"compressed"` for a compressed influence functional, or
            `"auto"` for whichever promises to be cheaper. A plan keeps its own method.
        precision: `"double"`, or `"single"` for all that is computed from this model.

    >>> x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    >>> H = [np.kron(z, z), (np.kron(x, np.eye(2)), tj.Cosine(0.5, 2.0))]
    >>> tj.Model(H, [np.kron(np.eye(2), [[0, 1], [0, 0]])], dims=(2, 2))
    Model(dims=(2, 2), terms=2, jumps=1, driven=True)
    """

    terms: tuple[Term, ...]
    channels: tuple[Jump, ...]
    dims: tuple[int, int] = eqx.field(static=True)
    rounding: float = eqx.field(static=True)
    baths: tuple[Bath, ...]
    depth: int | None = eqx.field(static=True)
    bath_method: str = eqx.field(static=True)

    def __init__(
        self,
        H: TermsLike,
        jumps: TermsLike | None = (),
        *,
        dims: tuple[int, int] | None = None,
        args: Mapping[str, object] | None = None,
        baths: BathsLike = (),
        depth: int | None = None,
        bath_method: str = "auto",
        precision: str = "double",
    ) -> None:
        self.baths = as_baths(baths)
        self.depth = None if depth is None else as_count(depth, "depth", 1)
        require_choice(bath_method, "bath_method", ("auto", "hierarchy", "compressed"))
        if bath_method == "compressed" and depth is not None:
            raise TTMError('`depth` is that of a hierarchy. Leave it out for "compressed" baths.')
        self.bath_method = bath_method
        dtype = complex_dtype(precision)
        equation = parse_equation(H, jumps, dims, dtype, bool(self.baths), args=args)
        self.terms, self.channels, self.dims, self.rounding = equation
        require_suited(self.baths, self.dims, self.depth, precision)
        # As a term with no effect, a modulation is checked, tabulated and followed as a drive is.
        for bath in self.baths:
            if bath.modulation is not None:
                identity = np.eye(self.dims[0] * self.dims[1], dtype=dtype)
                self.terms += (Term(cast(Array, identity), bath.modulation),)
        if bath_method == "compressed" and not all(bath.is_plain for bath in self.baths):
            raise TTMError(
                'bath_method="compressed" takes only constant Hermitian couplings. Leads, '
                'rotating-wave baths and modulated couplings need "auto" or "hierarchy".'
            )
        if any(bath.fermionic for bath in self.baths):
            require_parity(Operators(self.terms, self.channels, self.baths))

    @property
    def jumps(self) -> list[Dissipator]:
        """The constant dissipators that `all_weights` weighs. A jump that is a sum has several."""
        return [part for channel in self.channels for part in channel.dissipators()]

    @property
    def dtype(self) -> np.dtype:
        return self.terms[0].operator.dtype

    @property
    def driven(self) -> bool:
        """Whether any coefficient is a function of time."""
        return bool(coefficients_of(self))

    def __repr__(self) -> str:
        return (
            f"Model(dims={self.dims}, terms={len(self.terms)}, jumps={len(self.channels)}, "
            f"{f'baths={len(self.baths)}, ' * bool(self.baths)}driven={self.driven})"
        )


def require_model(model: Model) -> None:
    require_type(model, Model, "model", "Build one with ttmjax.Model(H, jumps, dims=(d, e)).")
    require_precision(model.dtype)
    if model.terms[0].operator.ndim != 2:
        raise TTMError("`model` holds a batch. Apply the function to it with jax.vmap.")


def without_baths(model: Model) -> Model:
    """The rest of the model. Compiled code that gets this serves every spectral density."""
    return eqx.tree_at(lambda model: model.baths, model, ()) if model.baths else model


def exchanges_in(model: Model) -> tuple[int, ...]:
    """The numbers of the leads and rotating-wave baths, which exchange quanta with the system."""
    return tuple(k for k, bath in enumerate(model.baths) if bath.rotating)


def modulations_of(model: Model) -> list[int | None]:
    """For each bath, the place of its modulation among the `terms`, counted from the end."""
    modulated = [bath.modulation is not None for bath in model.baths]
    return [-sum(modulated[k:]) if own else None for k, own in enumerate(modulated)]


def parities_of(model: Model) -> tuple[float, ...]:
    """For each level of a concrete model with leads, 1 if its fermions are even and else -1."""
    return tuple(Operators(model.terms, model.channels, model.baths).parities()[0].tolist())


def keeps_parity(model: Model, parities: tuple[float, ...]) -> Bool[AnyArray, ""]:
    operators = Operators(model.terms, model.channels, model.baths)
    return sum(operators.broken_by(np.array(parities)).values(), np.zeros(())) == 0


def require_unsigned_jumps(model: Model, sides: Sequence[tuple[AnyArray, AnyArray]]) -> None:
    """On an odd operator, a jump that moves a fermion has `-L ρ L†`, which the equations lack.

    Each of `sides` is a `(left, right)` that acts on the state. Traced input is not checked.
    """
    if not (model.channels and any(bath.fermionic for bath in model.baths)):
        return
    operators = Operators(model.terms, model.channels, model.baths)
    if not (operators.are_concrete and is_concrete(sides)):
        return
    if name := operators.clashing_jump(to_host(sides)):
        raise TTMError(
            f"`{name}` adds or removes a fermion, so beside a Lead it gives correlations of odd "
            "operators a wrong sign. Write that reservoir as a Lead too, with a wide band and a "
            "potential far from the levels."
        )


def refuse_baths(model: Model, what: str, remedy: str) -> None:
    if model.baths:
        raise TTMError(f"{what} cannot take a model with baths. {remedy}")


def hamiltonian_parts(model: Model) -> list[Complex[Array, "D D"]]:
    """Operators whose sum with the real `hamiltonian_weights` is H(t)."""
    parts = []
    for term in model.terms:
        parts += [term.operator, 1j * term.operator][: 1 + term.coefficient.is_complex]
    return parts


def hamiltonian_weights(model: Model, values: list[Inexact[Array, "..."]]) -> list[Array]:
    """The real weights, from the value of each term's coefficient."""
    weights = []
    for term, value in zip(model.terms, values, strict=True):
        weights += [value.real, value.imag] if term.coefficient.is_complex else [value]
    return weights


def all_weights(model: Model, t: Float[Array, ""]) -> Float[Array, " weights"]:
    """The `hamiltonian_weights`, then the rate of each of `model.jumps`. Traced."""
    weights = hamiltonian_weights(model, [term.coefficient.traced(t) for term in model.terms])
    weights += [rate for channel in model.channels for rate in channel.rates(t)]
    return jnp.stack(weights).astype(real_dtype(model.dtype))


def named_terms(model: Model) -> dict[str, Term]:
    """The terms of the Hamiltonian and of the jumps, by the names that messages use."""
    names = [f"H[{k}]" for k in range(len(model.terms))]
    for k, place in enumerate(modulations_of(model)):
        if place is not None:
            names[place] = f"baths[{k}]"
    named = dict(zip(names, model.terms, strict=True))
    for k, channel in enumerate(model.channels):
        for j, term in enumerate(channel.terms):
            named[f"jumps[{k}]" + f"[{j}]" * (len(channel.terms) > 1)] = term
    return named


def coefficients_of(model: Model) -> dict[str, Coefficient]:
    """The coefficients that vary in time, by name."""
    return {name: t.coefficient for name, t in named_terms(model).items() if not t.is_constant}
