"""Ohmic models in ACE, by its finite or infinite process tensor (Link, Tu and Strunz, 2024)."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import loggamma

# ACE rounds dt to six digits, so a period of the drive is made 3 ps long.
PERIOD, SAMPLES = 3.0, 8
UNIT = np.pi / PERIOD
# Steps in a period, steps of memory, and the threshold, for each run of an extrapolation.
SETTINGS = {
    # The cheapest that was found to reach 1e-4, with 8 to 48 steps and thresholds down to 1e-8.
    "fine": [(16, 200, 3e-7), (24, 150, 1e-7), (32, 200, 3e-8)],
    "coarse": [(8, 50, 3e-6), (16, 100, 1e-6), (32, 200, 1e-7)],
}
X, Z = np.array([[0, 1], [1, 0]], complex), np.diag([1, -1]).astype(complex)


def line_shape(t: np.ndarray, strength: float, cutoff: float, temperature: float) -> np.ndarray:
    """C(t) integrated twice, for `J = π strength ω exp(-ω/cutoff)`."""
    x = 1 + temperature / cutoff
    thermal = 2 * (loggamma(x) - loggamma(x + 1j * temperature * t).real)
    return strength * (np.log(1 + 1j * cutoff * t) - 1j * cutoff * t + thermal)


def influence(dt: float, memory: int, strength: float, temperature: float) -> np.ndarray:
    """The path integral's coefficients. A sharp end would make the bond grow without limit."""
    g = line_shape(dt * np.arange(100 * memory), strength, 5.0, temperature)
    values = np.concatenate([g[1:2], np.diff(g, 2)])
    x = np.clip(2 * np.arange(memory) / memory - 1, 0, 1)
    tapered = values[:memory] * np.cos(np.pi * x / 2) ** 2
    # What the taper removes is put back inside it, which keeps the slowest rates right.
    bump = np.sin(np.pi * x) ** 2
    return tapered + (values.sum() - tapered.sum()) * bump / bump.sum()


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    kept = os.dup(1)
    with open(os.devnull, "w") as sink:
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept, 1)
            os.close(kept)


def _simulated(
    system: Any, coefficients: np.ndarray, dt: float, end: float, settings: list[str]
) -> np.ndarray:
    """⟨σz⟩ at every step, for a bath on σz with the path integral's `coefficients`."""
    import ACE

    values = np.pad(coefficients, (0, len(coefficients) + 2))
    with tempfile.TemporaryDirectory() as folder, silenced():
        path = Path(folder) / "influence.txt"
        np.savetxt(path, np.column_stack([dt * np.arange(len(values)), values.real, values.imag]))
        lines = [f"dt {dt}", f"Boson_read_K_int {path}", "Boson_SysOp {|0><0|_2-|1><1|_2}"]
        tensor = ACE.ProcessTensors(ACE.Parameters(lines + settings))
        output = ACE.OutputPrinter([Z, np.eye(2, dtype=complex)])
        ACE.Simulation(system, tensor, (np.eye(2) + Z) / 2, ACE.TimeGrid(0, end, dt), output)
        observed = output.extract()[1].real
    return observed[:, 0] / observed[:, 1]  # the trace drifts


def polarisation(
    steps: int, memory: int, threshold: float, periods: int, strength: float = 0.1
) -> np.ndarray:
    """⟨σz⟩ eight times in each period, for so many `steps` in a period and in the `memory`."""
    import ACE

    dt, end = PERIOD / steps, periods * PERIOD
    system, energy = ACE.FreePropagator(), ACE.hbar * UNIT
    system.add_Hamiltonian(energy * (X + Z) / 2)
    # ACE samples a drive at the start of each half step, and adds its conjugate.
    times = np.arange(0, end + dt, dt / 2)
    drive = 0.5 * np.cos(2 * UNIT * (times + dt / 4))
    system.add_Pulse((times.tolist(), drive.astype(complex).tolist()), energy * X / 2)
    coefficients = influence(np.pi / steps, memory, strength, 0.5)
    settings = [f"te {2 * memory * dt}", f"n_mem {memory}", f"threshold {threshold}"]
    settings += ["use_Gaussian_infinite true", "infinite_normalize_iter 20"]
    return _simulated(system, coefficients, dt, end, settings)[:: steps // SAMPLES]


def unbiased(alpha: float, dt: float, threshold: float) -> np.ndarray:
    """⟨σz⟩ of the spin-boson model at T = 0 and whole times up to 10, by the finite tensor."""
    import ACE

    system = ACE.FreePropagator()
    system.add_Hamiltonian(ACE.hbar * X / 2)
    g = line_shape(dt * np.arange(round(10 / dt) + 3), alpha / 2, 5.0, 0.0)
    coefficients = np.concatenate([g[1:2], np.diff(g, 2)])
    settings = ["te 10", f"threshold {threshold}", "use_Gaussian true"]
    return _simulated(system, coefficients, dt, 10.0, settings)[:: round(1 / dt)]


def extrapolated(settings: list[tuple[int, int, float]], periods: int) -> np.ndarray:
    """Richardson's extrapolation in dt², from one run for each of the `settings`."""
    runs = [polarisation(*setting, periods) for setting in settings]
    squares = np.array([setting[0] ** -2.0 for setting in settings])
    return np.linalg.inv(np.vander(squares / squares[0]))[-1] @ np.array(runs)
