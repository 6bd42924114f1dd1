"""The strong Ohmic bath of bench/baths.py in OQuPy's TEMPO.

OQuPy 0.5 needs NumPy 1, so this script stands alone. Run it in an environment of its own, after
`pip install oqupy`.
"""

import time

import numpy as np
import oqupy
from baths import UP, X, Z, from_strong
from harness import print_header, print_row, rounded

# The time step and the relative threshold of the singular values. The memory is not cut.
SETTINGS = [(0.2, 1e-5), (0.2, 1e-6)]


def polarisation(dt: float, threshold: float) -> np.ndarray:
    """⟨σz⟩ at α = 0.7 and T = 0, at the whole times up to 10."""
    density = oqupy.PowerLawSD(alpha=0.7, zeta=1, cutoff=5.0, cutoff_type="exponential")
    dynamics = oqupy.tempo_compute(
        oqupy.System(X / 2),
        oqupy.Bath(Z / 2, density),
        UP,
        0.0,
        10.0 + dt / 2,
        oqupy.TempoParameters(dt=dt, epsrel=threshold),
        progress_type="silent",
    )
    states = dynamics.states[:: round(1 / dt)]
    return (np.einsum("ij,tji->t", Z, states) / np.einsum("tii->t", states)).real


if __name__ == "__main__":
    print_header("dt", "threshold", "time (s)", "error")
    for dt, threshold in SETTINGS:
        start = time.perf_counter()
        error = from_strong(polarisation(dt, threshold))
        print_row(dt, threshold, rounded(time.perf_counter() - start), f"{error:.0e}")
