"""Correlation functions and spectra against QuTiP and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ttmjax as tj

LOWER = np.array([[0, 1], [0, 0]])
RNG = np.random.default_rng(0)
A, B, RHO = plain.random_matrix(RNG, 2), plain.random_matrix(RNG, 2), plain.random_state(RNG, 2)
TAU, DT = np.diag([1, 0]), 0.5
H = np.kron(plain.X + 0.4 * plain.Y, np.eye(2)) + 0.6 * np.kron(plain.Z, plain.X)
JUMP = 2 * np.kron(np.eye(2), LOWER)
STEP = expm(DT * plain.liouvillian(H, [JUMP]))


@pytest.fixture(scope="module")
def maps():
    data = plain.maps([STEP], TAU, 2, 60)
    return tj.Maps.from_superoperators(data, tj.Grid(DT), stacking="column")


def markovian(step, dt):
    return tj.Maps.from_superoperators(step[None], tj.Grid(dt), stacking="column")


def summed_spectrum(frequencies, broadening=0):
    """The trapezoidal rule on a long joint evolution."""
    states = plain.evolve([STEP], np.kron(B @ RHO, TAU), 2, 1000)
    values, times = np.einsum("ab,kba->k", A, states), DT * np.arange(1001)
    kernel = np.exp(-np.outer(broadening + 1j * frequencies, times))
    return 2 * np.trapezoid(kernel * (values - values[-1]), times).real


def test_correlation_is_that_of_the_joint_system(maps):
    joint = [qutip.Qobj(np.kron(x, y)) for x, y in ((RHO, TAU), (A, np.eye(2)), (B, np.eye(2)))]
    expected = qutip.correlation_2op_1t(
        qutip.Qobj(H),
        joint[0],
        2 * DT * np.arange(101),
        [qutip.Qobj(JUMP)],
        *joint[1:],
        options={"atol": 1e-12, "rtol": 1e-10},
    )
    ours = tj.correlation(maps, qutip.Qobj(RHO), 200, qutip.Qobj(A), qutip.Qobj(B), save_every=2)
    assert_allclose(ours, expected, atol=1e-8)


FREQUENCIES = np.array([-2 * np.pi, -2.1, -1e-9, 0, 0.3, 2.2])


@pytest.mark.parametrize("broadening", [0.0, 0.2])
def test_spectrum_sums_the_whole_correlation_function(maps, broadening):
    ours = tj.spectrum(maps, RHO, FREQUENCIES, A, B, broadening=broadening)
    assert_allclose(ours, summed_spectrum(FREQUENCIES, broadening), atol=1e-8)


def test_spectrum_of_a_recursion_that_needs_opening_maps(maps):
    # Multiplying the recursion by 1 - z/2 gives one that holds only once its window is full.
    system = np.concatenate([[-np.eye(4)], plain.tensors(maps.array)[0], np.zeros((1, 4, 4))])
    array = (system[1:] - system[:-1] / 2)[None]
    tensors = tj.Tensors(array, maps.grid, maps.status, opening=maps.array[0])
    ours = tj.spectrum(tensors, RHO, FREQUENCIES, A, B)
    assert_allclose(ours, summed_spectrum(FREQUENCIES), atol=1e-8)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_resonance_fluorescence_has_qutips_sign_and_no_elastic_peak(unit):
    drive, lower = qutip.sigmax() * 2 + qutip.sigmaz() / 2, qutip.sigmam()
    frequencies = np.array([-4, -1, 0.01, 0.5, 2, 4])
    expected = qutip.spectrum(drive, frequencies, [lower], lower.dag(), lower)
    maps = markovian((1e-3 * qutip.liouvillian(drive, [lower])).expm().full(), 1e-3 / unit)
    steady = qutip.steadystate(drive, [lower])
    ours = tj.spectrum(maps, steady, unit * frequencies, lower.dag(), lower)
    assert_allclose(unit * ours, expected, atol=1e-6)


def dephasing(rate, angle):
    """Conserves the populations of a tilted axis, as well as the trace."""
    keep, cos, sin = jnp.exp(-rate * DT), jnp.cos(angle), jnp.sin(angle)
    axis = jnp.array([0, sin, 0, cos])
    matrix = keep * jnp.eye(4) + (1 - keep) * jnp.outer(axis, axis).at[0, 0].set(1)
    return tj.Maps.from_pauli_transfer(matrix[None], tj.Grid(DT))


def test_derivatives_with_a_conserved_quantity_that_moves():
    def ours(x):
        arguments = (dephasing(*x), np.eye(2) / 2)
        line = tj.spectrum(*arguments, np.array([0, 0.7]), plain.Z, plain.Z)
        return jnp.append(line, tj.correlation(*arguments, 2, plain.Z, plain.Z)[2].real)

    def closed(x):
        weight, g = jnp.sin(x[1]) ** 2, x[0] * DT
        line = weight * DT * jnp.sinh(g) / (jnp.cosh(g) - np.cos(np.array([0, 0.7]) * DT))
        return jnp.append(line, 1 - weight + weight * jnp.exp(-2 * g))

    both = lambda f: jax.jit(jax.jacrev(lambda x: (f(x),) * 2, has_aux=True))(np.array([0.4, 0.9]))
    for result, expected in zip(both(ours), both(closed), strict=True):
        assert_allclose(result, expected, atol=1e-10)


def test_divergence_is_an_error_or_nan():
    growing = markovian(np.diag([1, 1.01, 1.01, 1]), DT)
    line = lambda maps: tj.spectrum(maps, TAU, FREQUENCIES, plain.X, plain.X)
    with pytest.raises(tj.TTMError, match="diverge"):
        line(growing)
    assert np.isnan(jax.jit(line)(growing)).all()


def test_a_leaking_trace_is_pointed_out_until_repaired(recwarn):
    step = expm(DT * plain.liouvillian(plain.X, [LOWER]))
    line = lambda maps: tj.spectrum(maps, TAU, FREQUENCIES, plain.Z, plain.Z)
    leaking = markovian(step * (1 - 1e-6), DT)
    assert_allclose(line(leaking.repair("trace")), line(markovian(step, DT)), atol=1e-4)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="narrow line"):
        line(leaking)


def test_limits_are_refused(maps):
    driven = tj.Maps(np.tile(maps.array[:, :1], (2, 1, 1, 1)), tj.Grid(DT, 2), maps.status, 0.0)
    for call, message in [
        (lambda: tj.correlation(driven, RHO, 5, A, B), "stationary"),
        (lambda: tj.correlation(maps, [RHO, RHO], 5, A, B), "correlated start"),
        (lambda: tj.correlation(maps, 2 * RHO, 5, A, B), "`rho0` is not a density matrix"),
        (lambda: tj.correlation(maps, RHO, 5, np.eye(4), B), "`a` must have shape"),
        (lambda: tj.spectrum(maps, RHO, [7.0], A, B), "π/dt"),
        (lambda: tj.spectrum(maps, RHO, [1j], A, B), "must be real"),
        (lambda: tj.spectrum(maps, RHO, [1], A, B, broadening=-1), "negative"),
    ]:
        with pytest.raises(tj.TTMError, match=message):
            call()


def test_an_undamped_line_asks_for_broadening():
    lower = np.diag(np.sqrt([1, 2]), 1)
    maps = markovian(expm(DT * plain.liouvillian(1.3 * lower.T @ lower)), DT)
    line = lambda frequencies, **options: tj.spectrum(
        maps, np.diag([1, 0, 0]), np.array(frequencies), lower, lower.T, **options
    )
    for near in (-1.3, -1.3 + 1e-9):
        with pytest.raises(tj.TTMError, match="frequency -1.3.*`broadening`"):
            line([0.4, near])
    assert_allclose(line([0.4, -1.31]), 0, atol=1e-10)
    assert line([0.4, -1.3], broadening=1e-6)[1] == pytest.approx(2e6)
