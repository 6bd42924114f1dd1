"""Long-time errors of fitted and plain tensors on spin-boson maps from QuTiP's HEOM solver.

Run `python bench/fit.py`. The error is the largest element of the predicted maps' error.
"""

import itertools

import jax

jax.config.update("jax_enable_x64", True)

import numpy as np
import qutip
import scipy.linalg
from jaxtyping import Complex
from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver

import ttmjax as tj

GRID = tj.Grid(0.2)
LENGTH, STEPS = 40, 500
CUTOFFS, COUPLINGS, BIASES = (0.25, 0.5, 1.0), (0.05, 0.2), (0.0, 1.0)

Family = Complex[np.ndarray, "steps 4 4"]


def heom_maps(cutoff: float, coupling: float, bias: float, depth: int = 8) -> Family:
    """Maps of `H = (bias σz + σx)/2` on a Drude-Lorentz bath at temperature 1, through σz."""
    bath = DrudeLorentzPadeBath(qutip.sigmaz(), lam=coupling, gamma=cutoff, T=1.0, Nk=1)
    solver = HEOMSolver((bias * qutip.sigmaz() + qutip.sigmax()) / 2, bath, depth)
    step = scipy.linalg.expm(float(GRID.dt) * solver.rhs(0).full())
    hierarchy, maps = np.eye(len(step), 4), []
    for _ in range(STEPS):
        hierarchy = step @ hierarchy
        maps.append(hierarchy[:4])
    return np.array(maps)


def error(tensors: tj.Tensors, known: Family, exact: Family) -> float:
    """In NumPy, as `propagate` would compile for each order."""
    weights, maps = np.asarray(tensors.array[0, ::-1]), np.array(exact)
    maps[:LENGTH] = known if tensors.opening is None else tensors.opening
    for step in range(LENGTH, STEPS):
        maps[step] = (weights @ maps[step - tensors.memory : step]).sum(axis=0)
    return float(np.abs(maps - exact).max())


def errors(exact: Family, noise: float, seed: int) -> tuple[float, float]:
    """The plain and the fitted tensors' errors, with Gaussian noise on every element."""
    real, imag = np.random.default_rng(seed).normal(scale=noise, size=(2, LENGTH, 4, 4))
    maps = tj.Maps.from_superoperators(exact[:LENGTH] + real + 1j * imag, GRID, stacking="column")
    known = np.asarray(maps.array[0])
    return error(tj.transfer_tensors(maps), known, exact), error(tj.fit_tensors(maps), known, exact)


def main() -> None:
    baths = list(itertools.product(CUTOFFS, COUPLINGS, BIASES))
    families = [heom_maps(*bath) for bath in baths]
    for noise in (0.0, 1e-4):
        print(f"\nnoise {noise:g}\ncutoff coupling bias    plain   fitted")
        results = np.array([errors(exact, noise, seed) for seed, exact in enumerate(families)])
        for (cutoff, coupling, bias), (plain, fitted) in zip(baths, results, strict=True):
            print(f"{cutoff:6} {coupling:8} {bias:4} {plain:8.1e} {fitted:8.1e}")
        plain, fitted = np.median(results, axis=0)
        gains = results[:, 0] / results[:, 1]
        print(f"{'median':20} {plain:8.1e} {fitted:8.1e}")
        print(f"gain: median {np.median(gains):.2g}, least {gains.min():.2g}")


if __name__ == "__main__":
    main()
