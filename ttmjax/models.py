"""Ready-made models. Each function gives a `Model` and a joint initial state.

Every parameter but `levels` may be traced. The operators stay concrete, with the parameters as
their coefficients, so the matrix-free path keeps their structure under `jit`, `vmap` and `grad`.
"""

import numpy as np
from jaxtyping import Complex

from ._core.checks.arguments import as_count, as_real
from ._core.checks.tracing import is_concrete
from ._core.errors import TTMError
from ._core.types import RealLike, ScalarLike, TermsLike
from ._dilated.drives.coefficients import Cosine, Rate
from ._dilated.lindblad.model import Model

__all__ = ["qubit_and_mode", "two_qubits"]

_X = np.array([[0, 1], [1, 0]], complex)
_Y = np.array([[0, -1j], [1j, 0]])
_Z = np.diag([1, -1]).astype(complex)
_ONE = np.eye(2)


def _as_rate(damping: RealLike) -> Rate:
    rate = as_real(damping, "damping")
    if is_concrete(rate) and rate < 0:
        raise TTMError(f"`damping` is a rate and cannot be negative, but got {rate}.")
    return Rate(rate)


def two_qubits(
    *,
    frequency: RealLike = 1.0,
    environment_frequency: RealLike = 16.0,
    coupling: RealLike = 2.0,
    drive_frequency: RealLike = 2.0,
    damping: RealLike = 1.0,
    precision: str = "double",
) -> tuple[Model, Complex[np.ndarray, "4 4"]]:
    """The example of Pollock and Modi, with its correlated initial state.

    `H = ω σz/2 ⊗ 1 + ω′ 1 ⊗ σz/2 + g (σx ⊗ σx + cos(Ωt) σy ⊗ σy)`, and the jump is
    `√Γ 1 ⊗ |0⟩⟨1|`. The arguments are ω, ω′, g, Ω and Γ. The drive's period is 2π/Ω.

    >>> tj.models.two_qubits()[0]
    Model(dims=(2, 2), terms=4, jumps=1, driven=True)
    """
    H: list[TermsLike] = [
        (np.kron(_Z, _ONE) / 2, frequency),
        (np.kron(_ONE, _Z) / 2, environment_frequency),
        (np.kron(_X, _X), coupling),
        (np.kron(_Y, _Y), Cosine(coupling, drive_frequency)),
    ]
    jump = (np.kron(_ONE, [[0, 1], [0, 0]]), _as_rate(damping))
    rho0 = np.kron(np.diag([3, 0]), _ONE + _X) / 8 + np.kron(np.diag([0, 1]), _ONE - _X) / 8
    return Model(H, [jump], dims=(2, 2), precision=precision), rho0


def qubit_and_mode(
    levels: int = 12,
    *,
    frequency: RealLike = 1.0,
    mode_frequency: RealLike = 2.0,
    coupling: RealLike = 0.4,
    damping: RealLike = 1.5,
    drive_amplitude: ScalarLike | None = None,
    drive_frequency: RealLike = 2.0,
    precision: str = "double",
) -> tuple[Model, Complex[np.ndarray, "D D"]]:
    """A qubit on a damped bosonic mode of `levels` levels, starting in |0⟩ ⊗ vacuum.

    `H = ω σz/2 + ν a†a + g σx (a + a†) + A cos(Ωt) (a + a†)`, and the jump is `√κ a`. The
    arguments are ω, ν, g, κ, A and Ω. Without `drive_amplitude` the model is undriven.

    >>> tj.models.qubit_and_mode(8, drive_amplitude=1.5)[0]
    Model(dims=(2, 8), terms=4, jumps=1, driven=True)
    """
    levels = as_count(levels, "levels", 1)
    lower = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    H: list[TermsLike] = [
        (np.kron(_Z, np.eye(levels)) / 2, frequency),
        (np.kron(_ONE, np.diag(np.arange(levels))), mode_frequency),
        (np.kron(_X, lower + lower.T), coupling),
    ]
    if drive_amplitude is not None:
        H.append((np.kron(_ONE, lower + lower.T), Cosine(drive_amplitude, drive_frequency)))
    jump = (np.kron(_ONE, lower), _as_rate(damping))
    rho0 = np.zeros((2 * levels, 2 * levels), complex)
    rho0[0, 0] = 1
    return Model(H, [jump], dims=(2, levels), precision=precision), rho0
