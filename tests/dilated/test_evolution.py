import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
import scipy.integrate
from numpy.testing import assert_allclose
from plain import X, Y, Z
from random_models import random_case
from scipy.linalg import expm

import ttmjax as tj
from ttmjax._dilated.evolution import tableau
from ttmjax._dilated.lindblad import generators
from ttmjax._dilated.lindblad import real_forms as joint
from ttmjax._dilated.lindblad.scheme import build_process, choose_scheme


@pytest.mark.parametrize("dims, method", [((2, 3), "dense"), ((3, 2), "matrix_free")])
def test_random_models(dims, method):
    for seed in range(2):
        case = random_case(seed, dims)
        model, grid, references = case.model, case.grid, case.references
        maps = tj.dynamical_maps(model, references, grid, 9, method=method)
        expected = plain.maps(case.propagators, references, dims[0], 9, grid.transient)
        assert_allclose(maps.array, expected, atol=1e-9, rtol=0)
        direct = tj.model_tensors(model, references, grid, 9, method=method)
        assert_allclose(direct.array, tj.transfer_tensors(maps).array, atol=1e-9, rtol=0)

        product = np.kron(plain.reduce(case.rho0, dims[0]), references[0])
        untruncated = tj.propagate(direct, plain.reduce(product, dims[0]), 9)
        exact = tj.exact(model, product, grid, 9, method=method)
        assert_allclose(untruncated.states, exact.states, atol=1e-9, rtol=0)

        mesolve = qutip.mesolve(
            qutip.QobjEvo(lambda t, case=case: qutip.Qobj(case.hamiltonian(t))),
            qutip.Qobj(case.rho0),
            np.asarray(exact.times),
            [qutip.QobjEvo(lambda t, k=k, c=case: qutip.Qobj(c.jumps(t)[k])) for k in range(2)],
            options={"method": "vern9", "atol": 1e-12, "rtol": 1e-12, "max_step": 0.05},
        )
        states = plain.reduce(np.array([state.full() for state in mesolve.states]), dims[0])
        assert_allclose(
            tj.exact(model, case.rho0, grid, 9, method=method).states, states, atol=1e-9
        )

        result = tj.solve(model, case.rho0, grid, 40, memory=9, reference=references, method=method)
        expected = plain.recur(plain.tensors(expected, grid.transient), states, 40, grid.transient)
        assert_allclose(result.states, expected, atol=1e-8, rtol=0)


def test_liouvillian_and_propagator():
    case = random_case(3)
    generator = lambda t: plain.liouvillian(case.hamiltonian(t), case.jumps(t))
    assert_allclose(tj.liouvillian(case.model, 0.4), generator(0.4), atol=1e-13)
    for start, end in [(0.2, 0.2), (0.2, 0.2001), (-1.0, 12.0)]:
        expected = plain.propagator(generator, start, end) if end > start else np.eye(36)
        assert_allclose(tj.propagator(case.model, end, start), expected, atol=1e-9, rtol=0)
    loose = tj.propagator(case.model, 12.0, -1.0, accuracy=1e-3)
    assert 1e-10 < abs(loose - expected).max() < 1e-3


@pytest.mark.parametrize("angle", [1e-8, 0.3, 10.6, 1e5])
def test_undriven_rotation(angle):
    rotation = np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * Y
    result = tj.propagator(tj.Model(Y / 2, dims=(2, 1)), angle)
    assert_allclose(result, np.kron(rotation.conj(), rotation), atol=1e-10, rtol=0)


def rotation_by(coefficient, start=0.0, end=1.0):
    """The angle through which `coefficient · σz / 2` turns a coherence."""
    return np.angle(tj.propagator(tj.Model([(Z / 2, coefficient)], dims=(2, 1)), end, start)[1, 1])


@pytest.mark.parametrize("center", [0.0312, 0.3337, 0.5, 0.871])
def test_narrow_pulses_given_as_plain_functions(center):
    width = 1 / 700
    square = lambda t: jnp.where(abs(t - center) < width / 2, 1 / width, 0.0) + jnp.cos(9 * t)
    gaussian = lambda t: jnp.exp(-(((t - center) / width) ** 2)) / (width * np.sqrt(np.pi))
    assert rotation_by(square) == pytest.approx(1 + np.sin(9) / 9, abs=1e-9)
    assert rotation_by(gaussian) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    "coefficient, area",
    [
        (tj.Cosine(2.0, 3.0, 0.5), 2 * (np.sin(3.5) - np.sin(0.5)) / 3),
        (tj.PiecewiseConstant([0.1, 0.1001, 0.3], [1e3, -1], period=0.5), 2 * (0.1 - 0.1999)),
        (tj.Sampled([0.2, 0.2001, 0.7], [1, 3, 0]), 0.2 + 2e-4 + 1.5 * 0.4999),
        (tj.Sampled([0.0, 0.1], [1, 3], period=0.25), 2.0),
        (tj.Pulse(1e6, 0.4, 1e-7), 0.1 * np.sqrt(2 * np.pi)),
        (tj.Pulse(1.0, 0.4, 0.3, period=0.5), 0.6 * np.sqrt(2 * np.pi)),
        (tj.Pulse(1e4, 0.0, 1e-5, period=0.25, shape="square"), 0.4),
    ],
)
def test_coefficient_modules(coefficient, area):
    assert rotation_by(coefficient) == pytest.approx(area, abs=1e-9)


def test_complex_drive_and_varying_rate():
    lower = np.array([[0, 1], [0, 0]])
    circular = lambda t: 0.7 * jnp.exp(-2j * t)
    model = tj.Model(
        [Z, (lower, circular), (lower.T, lambda t: jnp.conj(circular(t)))], dims=(2, 1)
    )
    unitary = expm(-1.3j * Z) @ expm(-1.3j * 0.7 * X)
    assert_allclose(tj.propagator(model, 1.3), np.kron(unitary.conj(), unitary), atol=1e-9)

    decay = tj.Model(Z, [(lower, lambda t: jnp.sin(t))], dims=(2, 1))
    result = tj.solve(decay, np.array([0, 1]), tj.Grid(np.pi / 2, 4, t0=1.0), 12, memory=1)
    integral = result.times / 2 - np.sin(2 * result.times) / 4
    assert_allclose(result.states[:, 1, 1], np.exp(integral[0] - integral), atol=1e-9)


def test_units_do_not_matter():
    scale = 3e10
    natural, rho0 = tj.models.two_qubits()
    parameters = dict(
        frequency=1, environment_frequency=16, coupling=2, drive_frequency=2, damping=1
    )
    si, _ = tj.models.two_qubits(**{name: scale * value for name, value in parameters.items()})
    expected = tj.solve(natural, rho0, tj.Grid(np.pi / 5, 5), 50, memory=8).states
    result = tj.solve(si, rho0, tj.Grid(np.pi / 5 / scale, 5), 50, memory=8)
    assert_allclose(result.states, expected, atol=1e-11, rtol=0)
    ramp = tj.Sampled(1e-12 * np.array([0.2, 0.4, 0.7]), 1e12 * np.array([0, 2.0, 0]))
    assert rotation_by(ramp, 0.0, 1e-12) == pytest.approx(0.5, abs=1e-9)


def test_short_runs_and_a_non_hermitian_start():
    model, rho0 = tj.models.two_qubits()
    grid, propagators = tj.Grid(np.pi / 5, 5), plain.paper_propagators()
    for steps in (0, 3):
        expected = plain.evolve(propagators, rho0, 2, steps)
        assert_allclose(tj.solve(model, rho0, grid, steps, memory=8).states, expected, atol=1e-9)
        assert_allclose(tj.solve(model, rho0, grid, steps).states, expected, atol=1e-9)
    assert_allclose(tj.exact(model, rho0, grid, 0).states, expected[:1], atol=1e-15)
    coherence = np.kron([[0, 1], [0, 0]], np.eye(2) / 2)
    expected = plain.evolve(propagators, coherence, 2, 200)[::3]
    result = tj.solve(model, coherence, grid, 200, memory=64, save_every=3)
    assert_allclose(result.states, expected, atol=1e-8)
    result = tj.exact(model, coherence, grid, 200, save_every=3, observables=[X])
    assert_allclose(result.expect[0], expected[:, 0, 1] + expected[:, 1, 0], atol=1e-8)


AMPLITUDE = 1.0


def global_drive(t):
    return AMPLITUDE * jnp.where(t > 0, jnp.cos(2.0 * t), 0.0)


def test_new_numbers_neither_recompile_nor_go_stale(monkeypatch):
    compilations = []

    def listen(event, duration, **_):
        compilations.extend([event] * ("backend_compile" in event))

    rotation_by(global_drive)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        monkeypatch.setitem(globals(), "AMPLITUDE", 2.5)
        assert rotation_by(global_drive) == pytest.approx(1.25 * np.sin(2), abs=1e-9)
        other = lambda t: 0.5 * jnp.where(t > -1, jnp.cos(3.0 * t), 0.0)
        assert rotation_by(other) == pytest.approx(np.sin(3) / 6, abs=1e-9)
        assert compilations == []
        rotation_by(lambda t: jnp.tanh(t))
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_structured_operators():
    rng, (d, e) = np.random.default_rng(0), (5, 5)
    lower = np.kron(np.eye(d), np.diag(np.sqrt(np.arange(1, e)), 1))
    hamiltonian = np.diag(rng.normal(size=d * e)) + (1 + 2j) * lower + (1 - 2j) * lower.T
    jumps = [
        (1 + 0.5j) * lower,
        np.kron(plain.random_matrix(rng, d), np.eye(e)),
        np.kron(np.eye(d), plain.random_matrix(rng, e)),
    ]
    model = tj.Model(hamiltonian, jumps, dims=(d, e))
    structure = generators.find_structure(model)
    assert [real.kind for real, _ in structure] == ["dense", "banded", "system", "environment"]
    rho = plain.random_state(rng, d * e)
    apply = jax.jit(lambda rows: generators.build_generator(model, structure)(0.0, rows))
    expected = plain.unvec(plain.liouvillian(hamiltonian, jumps) @ plain.vec(rho))
    assert_allclose(joint.from_joint(apply(joint.to_joint(rho)[None]))[0], expected, atol=1e-13)

    @jax.jit
    def pull(rows):
        generator = generators.build_generator(model, structure)
        return generator.pull(generator.prepare(0.0), rows)

    adjoint = plain.unvec(plain.liouvillian(hamiltonian, jumps).conj().T @ plain.vec(rho))
    assert_allclose(joint.from_joint(pull(joint.to_joint(rho)[None]))[0], adjoint, atol=1e-13)


def test_large_environments_go_matrix_free():
    model, rho0 = tj.models.qubit_and_mode(14, drive_amplitude=0.5)
    grid = tj.Grid(np.pi / 2, period=2)
    scheme = choose_scheme(model, 2, 64)
    assert not scheme.dense and choose_scheme(tj.models.two_qubits()[0], 2, 64).dense
    assert {layout.kind for pair in scheme.structure for layout in pair} == {"banded"}
    assert max(leaf.size for leaf in jax.tree.leaves(build_process(model, grid, scheme))) < 28**3
    a, x = (
        qutip.tensor(qutip.qeye(2), qutip.destroy(14)),
        qutip.tensor(qutip.sigmax(), qutip.qeye(14)),
    )
    static = (
        qutip.tensor(qutip.sigmaz(), qutip.qeye(14)) / 2 + 2 * a.dag() * a + 0.4 * x * (a + a.dag())
    )
    expected = qutip.mesolve(
        [static, [a + a.dag(), lambda t: 0.5 * np.cos(2 * t)]],
        qutip.Qobj(rho0, dims=a.dims),
        np.arange(6) * np.pi / 2,
        [np.sqrt(1.5) * a],
        options={"method": "vern9", "atol": 1e-12, "rtol": 1e-12},
    )
    states = [state.ptrace(0).full() for state in expected.states]
    assert_allclose(tj.exact(model, rho0, grid, 5).states, states, atol=1e-9, rtol=0)


def test_tableau_is_dop853():
    method = scipy.integrate.DOP853
    for row, expected in zip(tableau.STAGES, method.A, strict=True):
        assert [*row, *[0] * (12 - len(row))] == expected.tolist()
    assert [*tableau.FIFTH_ORDER_ERROR, 0] == method.E5.tolist()
    assert [*tableau.THIRD_ORDER_ERROR, 0] == method.E3.tolist()
    assert ([*tableau.WEIGHTS], [*tableau.NODES]) == (method.B.tolist(), method.C.tolist())
