"""A driven spin-boson model: short HEOM runs from each phase of the drive, extended far.

H(t) = σx/2 + (0.25 + cos 2t) σz, with σz coupled to a Drude-Lorentz bath. Needs QuTiP and
matplotlib. The extension is checked against one HEOM run of 200 periods.
"""

import jax

jax.config.update("jax_enable_x64", True)

import matplotlib.pyplot as plt
import numpy as np
import qutip
from jaxtyping import Complex, Float
from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver

import ttmjax as tj

FREQUENCY, PHASES, MEMORY, PERIODS = 2.0, 6, 30, 200

x, z = qutip.sigmax(), qutip.sigmaz()
H = qutip.QobjEvo([x / 2 + z / 4, [z, lambda t: np.cos(FREQUENCY * t)]])
bath = DrudeLorentzPadeBath(z, lam=0.03, gamma=1.0, T=0.5, Nk=2)
options = {"progress_bar": False, "atol": 1e-10, "rtol": 1e-8}
heom = HEOMSolver(H, bath, max_depth=5, options=options)


def run_heom(
    state: Complex[np.ndarray, "2 2"], start: int, times: Float[np.ndarray, " times"]
) -> qutip.Result:
    """`times` begins at the start's own time, which sets the phase of the drive."""
    return heom.run(qutip.Qobj(state), times)


grid = tj.Grid(2 * np.pi / FREQUENCY / PHASES, period=PHASES)
maps = tj.Maps.from_solver(run_heom, 2, grid, MEMORY)
print(maps.physicality())

rho0, steps = np.diag([1.0 + 0j, 0]), PERIODS * PHASES
long_run = run_heom(rho0, 0, grid.time(np.arange(steps + 1)))
reference = np.array([state.full() for state in long_run.states])

figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), layout="constrained")
periods = np.arange(steps + 1) / PHASES
for memory in (MEMORY // 3, 2 * MEMORY // 3, MEMORY):
    tensors = tj.transfer_tensors(maps, memory)
    states = np.asarray(tj.propagate(tensors, rho0, steps).states)
    error = np.linalg.norm(states - reference, "nuc", axis=(1, 2))
    print(f"memory {memory}: largest trace-norm error in {PERIODS} periods {error.max():.1e}")
    late = slice(memory + 1, None)
    bottom.semilogy(periods[late], error[late], linewidth=0.8, label=f"memory {memory}")
assert error.max() < 1e-3

far = tj.propagate(tensors, rho0, 10**6 * PHASES, observables=[z], save_every=10**5 * PHASES)
print(f"<σz> after {PERIODS} periods, by HEOM: {qutip.expect(z, long_run.states[-1]).real:.5f}")
print(f"<σz> after a million periods:    {float(far.expect[0, -1]):.5f}")

top.axvspan(0, MEMORY / PHASES, color="0.9", label="length of the maps")
top.plot(periods, qutip.expect(z, long_run.states).real, "k.", markersize=3, label="HEOM")
top.plot(periods, (states[:, 0, 0] - states[:, 1, 1]).real, label="transfer tensors")
top.set(xlim=(0, 40), xlabel="periods of the drive", ylabel=r"$\langle\sigma_z\rangle$")
bottom.set(xlim=(0, PERIODS), xlabel="periods of the drive", ylabel="trace-norm error")
top.legend()
bottom.legend(ncols=3, loc="lower right")
figure.savefig("driven_heom.png", dpi=120)
