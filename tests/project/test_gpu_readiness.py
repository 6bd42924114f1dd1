"""The entry points below, and their gradients, lower for CUDA in full precision, and with no host
callback."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import X, Z

import ttmjax as tj
from ttmjax._core.plan import Sampling

GRID, MIXED = tj.Grid(np.pi / 3, period=3), np.eye(2) / 2
SINGLE = {"precision": "single"}
RHO0 = tj.models.two_qubits()[1]
DATA = np.array([np.diag([1, 0.9**k, 0.9**k, 1]) for k in range(1, 7)])
INPUTS = np.array(
    [np.diag([1, 0]), np.diag([0, 1]), (np.eye(2) + X) / 2, [[0.5, -0.5j], [0.5j, 0.5]]]
)


def model(g):
    return tj.models.two_qubits(coupling=g)[0]


def maps(g):
    return tj.Maps.from_superoperators(g * DATA, tj.Grid(0.1), stacking="column")


def tensors(g):
    return tj.transfer_tensors(maps(g))


def wide_tensors(g):
    return tj.Tensors(g * jnp.ones((1, 80, 9, 9), complex), tj.Grid(0.1), jnp.int32(0))


def mode(g):
    return tj.models.qubit_and_mode(16, coupling=g, drive_amplitude=1.0)


def damped(g):
    return tj.Model(g * X, [Z], dims=(2, 1))


def plan_of(name):
    return tj.Plan(1e-6, 0, 3, 16, 1e-9, True, sampling=Sampling(name, 1, 1, 16, 1e-9))


def in_a_bath(g, method, **how):
    bath = tj.Bath(Z, tj.densities.Ohmic(0.01 * g, 4.0), 1.0)
    H = [Z, (X, tj.Cosine(g, 2.0))] if method == "compressed" else g * X
    return tj.solve(tj.Model(H, baths=bath, bath_method=method), MIXED, tj.Grid(np.pi), 2, **how)


def planned_in_a_bath(method):
    plan = functools.cache(lambda: in_a_bath(1.0, method, tol=1e-2).plan)

    def run(g):
        with jax.core.eval_context():
            chosen = plan()
        result = in_a_bath(g, method, plan=chosen)
        return result.states + result.error

    return run


COUNTED = tj.Plan(1e-6, 0, 3, 16, 1e-9, True, substeps=12)
ENTRY_POINTS = {
    "solve, counted steps": lambda g: tj.solve(model(g), RHO0, GRID, 99, plan=COUNTED).states,
    "solve, a hierarchy": planned_in_a_bath("hierarchy"),
    "solve, a compression": planned_in_a_bath("compressed"),
    "solve": lambda g: tj.solve(model(g), g * RHO0, GRID, 10**4, memory=4).states,
    "exact, matrix-free": lambda g: tj.exact(*mode(g), GRID, 4).states,
    "dynamical_maps": lambda g: tj.dynamical_maps(model(2.0), g * MIXED, GRID, 3).array,
    "model_tensors": lambda g: tj.model_tensors(tj.Model(g * Z, dims=(2, 1)), [[1]], GRID, 3).array,
    "liouvillian": lambda g: tj.liouvillian(model(g)),
    "propagator": lambda g: tj.propagator(
        tj.Model([(Z, lambda t: g * jnp.sin(t))], dims=(2, 1)), g
    ),
    "propagate by FFT": lambda g: tj.propagate(wide_tensors(g), np.eye(3) / 3, 10**4).states,
    "propagate by leaps": lambda g: tj.propagate(tensors(g), MIXED, 10**9, save_every=10**8).states,
    "diagnose": lambda g: jnp.stack([(d := tj.diagnose(tensors(g), 3)).error, d.tail, d.rates[0]]),
    "steady_state": lambda g: tj.steady_state(tensors(g), MIXED),
    "losses": lambda g: tj.error_loss(tensors(g), 3) + tj.tail_loss(tensors(g), 3),
    "environment_reference": lambda g: (
        tj.environment_reference(model(g), RHO0, GRID, limit=True).array
    ),
    "memory_kernel": lambda g: tj.memory_kernel(tensors(g), order=2).array,
    "master_equation": lambda g: tj.master_equation(tensors(g), MIXED).solve(9).states,
    "exact_kernel": lambda g: tj.exact_kernel(model(g), MIXED, 1.0, 0.5),
    "exact_master_equation": lambda g: (
        tj.exact_master_equation(model(g), MIXED, GRID, 3).kernel.array
    ),
    "superchannel": lambda g: tj.superchannel(model(2.0), g * RHO0, GRID, 2)(X),
    "prepare": lambda g: tj.prepare(g * RHO0, X, dims=(2, 2)),
    "product_decomposition": lambda g: tj.product_decomposition(g * RHO0, dims=(2, 2))[2],
    "simulate_tomography": lambda g: (
        tj.simulate_tomography(model(2.0), g * RHO0, GRID, 2).maps.array
    ),
    "from_trajectories": lambda g: (
        tj.Maps.from_trajectories(g * np.stack([INPUTS] * 3, 1), tj.Grid(1), **SINGLE).array
    ),
    "from_kraus": lambda g: tj.Maps.from_kraus(g * INPUTS[None], tj.Grid(1), **SINGLE).array,
    "from_choi": lambda g: tj.Maps.from_choi(g * DATA, tj.Grid(1), **SINGLE).to_kraus(),
    "from_pauli_transfer": lambda g: tj.Maps.from_pauli_transfer(
        g * DATA, tj.Grid(1), **SINGLE
    ).to_pauli_transfer(),
    "from_counts": lambda g: (
        tj.Maps.from_counts(g * np.ones((4, 2, 3, 2)), tj.Grid(1), inputs=INPUTS, **SINGLE).array
    ),
    "transfer_tensors": lambda g: (
        tj.transfer_tensors(
            tj.Maps.from_superoperators(g * DATA, tj.Grid(1), stacking="row", **SINGLE)
        ).array
    ),
    "time_local": lambda g: maps(g).time_local().rates,
    "effective_generator": lambda g: tj.effective_generator(tensors(g)).rates,
    "physicality": lambda g: maps(g).physicality().trace_defect,
    "repair": lambda g: maps(g).repair("channel").to_choi(),
    "correlation": lambda g: tj.correlation(tensors(g), MIXED, 9, X, g * X),
    "spectrum": lambda g: tj.spectrum(tensors(g), MIXED, np.ones(3), X, g * X),
    "equilibrate": lambda g: (
        tj.equilibrate(damped(g), MIXED, GRID, plan=plan_of("equilibrate")).matrix
    ),
    "multitime": lambda g: (
        tj.multitime(
            damped(g),
            MIXED,
            GRID,
            [[1, 2], [3, 999]],
            [(X, Z)],
            X,
            plan=plan_of("multitime"),
        ).values
    ),
    "spectrum_2d": lambda g: (
        tj.spectrum_2d(
            tj.Model(g * Z, [Z], dims=(2, 1)),
            [1, 0],
            np.tril(X),
            GRID,
            [1, 2],
            2,
            1,
            plan=plan_of("spectrum_2d"),
        ).absorptive
    ),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_lowers_for_cuda(name):
    value = lambda g: ENTRY_POINTS[name](g).real.sum()
    for function in (value, jax.grad(value)):
        text = jax.jit(function).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
        products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
        assert [line for line in products if line.count("HIGHEST") != 2] == []
        targets = set(re.findall(r"custom_call @(\w+)", text))
        assert not [target for target in targets if re.search("callback|lapack", target)]
        # Where CUDA is installed, these become cuSOLVER's geev, which has no left eigenvectors.
        for call in re.findall(r"custom_call @cuhybrid.*", text):
            assert "@cuhybrid_eig" in call and "left = false" in call
