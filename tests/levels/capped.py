"""Calls public functions on 300 levels with 3 GB to spare, and prints how each call ended."""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import psutil
import qutip
import scipy.sparse

jax.config.update("jax_enable_x64", True)

import ttmjax as tj

D, CAP = 300, 3 * 10**9
A = np.diag(np.sqrt(np.arange(1, D)), 1)
V, H = np.eye(D, k=1) + np.eye(D, k=-1), np.diag(np.arange(D) / 1.0)
KET = (np.eye(D)[0] + np.eye(D)[1]) / np.sqrt(2)
RHO, ONE, GRID, SHORT = np.outer(KET, KET), np.ones((1, 1)), tj.Grid(0.25), tj.Grid(0.02)
STATES, DIMS = np.array([[RHO, RHO]] * 4), (D, 1)

damped = lambda: tj.Model(H, [0.3 * A], dims=DIMS)
in_bath = lambda H=H: tj.Model(H, baths=tj.Bath(V, tj.densities.DrudeLorentz(1e-3, 1), 1))
driven = [H, (V, tj.Cosine(0.1, 100 * np.pi))]
sparse_matrix = lambda: scipy.sparse.identity(D * D, format="csr")
sparse_map = lambda: qutip.spre(qutip.qeye(D))
settled = lambda: tj.equilibrate(damped(), KET, GRID)
solved = lambda **how: tj.solve(damped(), KET, SHORT, 10, **how)


def stored():
    with tempfile.TemporaryDirectory() as folder:
        tj.save(f"{folder}/solution.h5", solved())
        return tj.load(f"{folder}/solution.h5")


def swept():
    plan = solved().plan
    run = lambda rate: tj.solve(tj.Model(H, [rate * A], dims=DIMS), KET, SHORT, 2, plan=plan).states
    return tj.sweep(run, np.array([0.1, 0.3]), progress=False)


# Each needs d⁴ numbers, and must be refused.
MAPS = {
    "CorrelatedReference": lambda: tj.CorrelatedReference.from_product(ONE, GRID, dims=DIMS),
    "Maps.from_kraus": lambda: tj.Maps.from_kraus([[np.eye(D)]], GRID),
    "Maps.from_solver": lambda: tj.Maps.from_solver(lambda rho, t: [rho] * len(t), D, GRID, 1),
    "Maps.from_superoperators": lambda: tj.Maps.from_superoperators([sparse_map()], GRID),
    "Maps.from_choi": lambda: tj.Maps.from_choi([sparse_matrix()], GRID),
    "dynamical_maps": lambda: tj.dynamical_maps(damped(), None, GRID, 2),
    "effective_generator": lambda: tj.effective_generator(in_bath(), GRID),
    "exact_kernel": lambda: tj.exact_kernel(damped(), ONE, 0.5, 0.0),
    "exact_master_equation": lambda: tj.exact_master_equation(damped(), ONE, GRID, 2),
    "liouvillian": lambda: tj.liouvillian(damped()),
    "model_tensors": lambda: tj.model_tensors(in_bath(), None, GRID, 2),
    "optimize_reference": lambda: tj.optimize_reference(in_bath(), KET, GRID, 2, form="correlated"),
    "product_decomposition": lambda: tj.product_decomposition(KET, dims=DIMS),
    "propagator": lambda: tj.propagator(damped(), 1.0),
    "simulate_tomography": lambda: tj.simulate_tomography(damped(), KET, GRID, 2),
    "solve, with memory": lambda: solved(memory=2),
    "solve, without fit": lambda: solved(fit=False),
    "superchannel": lambda: tj.superchannel(damped(), KET, GRID, 2),
    "superchannel, measured": lambda: tj.superchannel(
        preparations=[np.eye(D)] * 4, states=STATES, grid=GRID
    ),
    "ttmsolve": lambda: tj.ttmsolve([sparse_map()] * 3, qutip.Qobj(RHO), [0, 1, 2, 3]),
}
# Each needs only states, and must work.
STATES_ONLY = {
    "solve": solved,
    "solve, with a plan": lambda: solved(plan=solved().plan, observables=[V]),
    "solve, for long": lambda: tj.solve(damped(), KET, GRID, 10**5, observables=[V]),
    "solve, with a bath": lambda: tj.solve(in_bath(), KET, SHORT, 5, tol=1e-3),
    "solve, driven in a bath": lambda: tj.solve(in_bath(driven), KET, SHORT, 1, tol=1e-3),
    "exact": lambda: tj.exact(damped(), KET, SHORT, 10),
    "equilibrate": settled,
    "prepare": lambda: (tj.prepare(KET, A, dims=DIMS), tj.prepare(settled(), A.T, dims=DIMS)),
    "correlation": lambda: tj.correlation(damped(), KET, 10, A.T, A, grid=SHORT),
    "spectrum": lambda: tj.spectrum(damped(), np.eye(D)[0], [-1.0, 0.0], A, A.T, grid=GRID),
    "multitime": lambda: tj.multitime(damped(), KET, SHORT, [[0, 2], [1, 3]], [(A, A.T)], V),
    "spectrum_2d": lambda: tj.spectrum_2d(damped(), np.eye(D)[0], A.T, SHORT, [1, 2], 1, [1, 2]),
    "solve, keeping the joint state": lambda: solved(store_joint=True),
    "environment_reference": lambda: tj.environment_reference(damped(), KET, SHORT).array,
    "save": stored,
    "sweep": swept,
}

if __name__ == "__main__":
    jax.devices()
    used = psutil.Process().memory_info().data
    resource.setrlimit(resource.RLIMIT_DATA, (used + CAP,) * 2)
    for name in sys.argv[1:]:
        began = time.perf_counter()
        try:
            jax.block_until_ready((MAPS | STATES_ONLY)[name]())
            outcome = "works"
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        # Linux's ru_maxrss would include the parent's peak.
        peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) // 1000
        print(json.dumps([name, outcome, round(time.perf_counter() - began, 1), peak]), flush=True)
