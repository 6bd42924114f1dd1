"""Ready-made models. Each function gives a `Model` and a joint initial state.

Every parameter but a count may be traced. The operators stay concrete, with the parameters as
their coefficients, so the matrix-free path keeps their structure under `jit`, `vmap` and `grad`.
"""

import numpy as np
from jaxtyping import Complex

from ._core.checks.arguments import as_count, as_positive, as_real
from ._core.checks.tracing import is_concrete
from ._core.errors import TTMError
from ._core.types import RealLike, ScalarLike, TermsLike
from ._dilated.drives.coefficients import Cosine, Rate
from ._dilated.model.bath import Bath, DensityLike
from ._dilated.model.model import Model
from ._dilated.spectral.densities import DrudeLorentz, Ohmic

__all__ = ["fmo", "qubit_and_mode", "spin_boson", "two_qubits"]

_X = np.array([[0, 1], [1, 0]], complex)
_Y = np.array([[0, -1j], [1j, 0]])
_Z = np.diag([1, -1]).astype(complex)
_ONE = np.eye(2)
# The upper triangle of the FMO Hamiltonian of Adolphs and Renger, in 1/cm.
_FMO: list[list[float]] = [
    [200, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9],
    [320, 30.8, 8.2, 0.7, 11.8, 4.3],
    [0, -53.5, -2.2, -9.6, 6],
    [110, -70.7, -17, -63.3],
    [270, 81.1, -1.3],
    [420, 39.7],
    [230],
]
# 1/cm in rad/ps, and Boltzmann's constant in 1/cm per kelvin.
_WAVENUMBER, _BOLTZMANN = 0.188365157, 0.6950348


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


def spin_boson(
    *,
    bias: RealLike = 1.0,
    tunnelling: RealLike = 1.0,
    density: DensityLike | None = None,
    temperature: RealLike = 0.5,
    drive_amplitude: RealLike | None = None,
    drive_frequency: RealLike = 2.0,
) -> tuple[Model, Complex[np.ndarray, "2 2"]]:
    """A qubit with a thermal bath on σz, starting in |0⟩.

    `H = ε σz/2 + Δ σx/2 + A cos(Ωt) σx`, for a `bias` ε, `tunnelling` Δ, and the drive's A and Ω.
    The `density` is `densities.Ohmic(0.1π, 5)` by default. Without `drive_amplitude` the model
    is undriven.

    >>> tj.models.spin_boson(drive_amplitude=0.5)[0]
    Model(dims=(2, 1), terms=3, jumps=0, baths=1, driven=True)
    """
    H: list = [(_Z / 2, bias), (_X / 2, tunnelling)]
    if drive_amplitude is not None:
        H.append((_X, Cosine(drive_amplitude, drive_frequency)))
    bath = Bath(_Z, Ohmic(0.1 * np.pi, 5.0) if density is None else density, temperature)
    return Model(H, baths=bath), np.diag([1, 0]).astype(complex)


def fmo(
    *,
    temperature: RealLike = 300.0,
    reorganization: RealLike = 35.0,
    correlation_time: RealLike = 0.166,
    sites: int = 7,
    terms: int | None = None,
    depth: int | None = None,
) -> tuple[Model, Complex[np.ndarray, "sites sites"]]:
    """The Fenna-Matthews-Olson complex, with a Drude-Lorentz bath on each site, starting on site 1.

    Times are in ps, the `temperature` in kelvin and the `reorganization` energy in 1/cm. The
    Hamiltonian is that of Adolphs and Renger, cut to its first `sites`. `terms` and `depth` are
    those of `Bath` and `Model`.

    >>> tj.models.fmo(temperature=77)[0]
    Model(dims=(7, 1), terms=1, jumps=0, baths=7, driven=False)
    """
    sites = as_count(sites, "sites", 1)
    if sites > len(_FMO):
        raise TTMError(f"`sites` is {sites}, but the complex has {len(_FMO)}.")
    upper = np.array([[0] * k + row for k, row in enumerate(_FMO)])[:sites, :sites]
    strength = _WAVENUMBER * as_real(reorganization, "reorganization")
    density = DrudeLorentz(strength, 1 / as_positive(correlation_time, "correlation_time"))
    energy = _WAVENUMBER * _BOLTZMANN * as_real(temperature, "temperature")
    baths = [Bath(np.diag(site), density, energy, terms=terms) for site in np.eye(sites)]
    model = Model(_WAVENUMBER * (upper + np.triu(upper, 1).T), baths=baths, depth=depth)
    return model, np.diag(np.eye(sites, dtype=complex)[0])
