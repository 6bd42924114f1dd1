import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from plain import X, Z

import ttmjax as tj

MODEL, RHO0 = tj.models.two_qubits()
GRID = tj.Grid(np.pi / 5, period=5)
LOWER = np.array([[0, 1], [0, 0]])
UP = np.diag([1.0, 0.0])


def solve(model=MODEL, rho0=RHO0, grid=GRID, steps=20, **options):
    return tj.solve(model, rho0, grid, steps, **{"memory": 4, **options})


def qubit(*terms):
    return tj.Model([Z, *terms], dims=(2, 1))


MISTAKES = {
    "must be positive": lambda: tj.Grid(0.0),
    "`period` is a count": lambda: tj.Grid(0.1, period=np.pi),
    "`dt` holds NaN": lambda: tj.Grid(np.nan),
    r"needs \(6, 6\)": lambda: tj.Model(np.eye(4), dims=(2, 3)),
    r"`jumps\[0\]` has shape": lambda: tj.Model(np.eye(4), [LOWER], dims=(2, 2)),
    "`H` is not Hermitian: it differs from its adjoint by": lambda: tj.Model(LOWER, dims=(2, 1)),
    "not Hermitian.*adjoint at t": lambda: solve(qubit((X, lambda t: 1j * t**0)), UP),
    "not Hermitian.*at t = 0.09999": lambda: solve(
        qubit((LOWER, tj.Pulse(1, 0.1, 1e-6)), (LOWER.T, tj.Pulse(1, 0.3, 1e-6))),
        UP,
        tj.Grid(1, transient=1),
    ),
    "`H` holds NaN": lambda: tj.Model(np.nan * Z, dims=(2, 1)),
    "NaN or infinite at t": lambda: solve(qubit((X, lambda t: jnp.sqrt(t - 1))), UP),
    "function of t alone": lambda: qubit((X, lambda t, w: t)),
    "cannot read the string.*'w'": lambda: qubit((X, "cos(w * t)")),
    "Sampled": lambda: qubit((X, np.ones(5))),
    "system comes first": lambda: tj.Model(qutip.tensor(qutip.num(3), qutip.sigmaz()), dims=(2, 3)),
    "is a superoperator": lambda: tj.Model(np.eye(4), [qutip.spre(qutip.sigmax())], dims=(2, 2)),
    "fits the system alone": lambda: solve(rho0=UP),
    "trace is 2": lambda: solve(rho0=2 * RHO0),
    "`rho0`.*negative eigenvalue": lambda: solve(rho0=np.diag([1.5, -0.5, 0, 0])),
    "`rho0`.*not Hermitian": lambda: solve(rho0=np.triu(RHO0)),
    "missing conjugate": lambda: solve(rho0=np.outer(*[np.array([1, 1j, 0, 0]) / 2**0.5] * 2)),
    "trace is 4": lambda: solve(rho0=np.ones(4)),
    "`rho0` holds NaN": lambda: solve(rho0=np.nan * RHO0),
    "`reference` is not a density matrix": lambda: solve(reference=Z),
    r"`reference` must have shape \(2, 2\), or \(5": lambda: solve(reference=np.array([UP] * 3)),
    "`reference` does not repeat": lambda: solve(
        reference=lambda t: (np.eye(2) + np.cos(t) * X) / 2
    ),
    r"round\(time / dt\)": lambda: solve(steps=10.0),
    "`memory` must be at least 1": lambda: solve(memory=0),
    "Both `memory` and `tol`": lambda: solve(tol=1e-3),
    "on the system alone": lambda: solve(observables=[np.diag([1, -1, 1, -1])]),
    "Of a dictionary": lambda: solve(observables={"z": np.eye(2)}),
    "`grid` must be a Grid": lambda: solve(grid=np.linspace(0, 1, 5)),
    "`method` must be one of": lambda: solve(method="sparse"),
    "save_every": lambda: solve(steps=10**13),
    "GiB.*shorter memory": lambda: tj.dynamical_maps(MODEL, UP, GRID, 10**11),
    "GiB.*matrix_free": lambda: tj.exact(*tj.models.qubit_and_mode(400), GRID, 1, method="dense"),
    "pass plan=": lambda: jax.jit(lambda: tj.solve(MODEL, RHO0, GRID, 9).states)(),
    "same units": lambda: solve(tj.models.two_qubits(frequency=3e10)[0]),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_mistakes_name_their_cause(cause):
    with pytest.raises(ValueError, match=cause):
        MISTAKES[cause]()


@pytest.mark.parametrize(
    "drive, grid, remedy",
    [
        (tj.Cosine(1, 2), tj.Grid(np.pi / 5), "period=5"),
        (tj.Cosine(1, 2), tj.Grid(np.pi / 5, 4), "period=5"),
        (tj.Cosine(1, 2), tj.Grid(0.6283, 5), "period=5 with dt=0.62831853071795"),
        (lambda t: jnp.cos(3e10 * t), tj.Grid(1e-12), "period=209 with dt=1.00210291"),
        (lambda t: jnp.cos(3 * t), tj.Grid(np.pi / 5, 5), "period=10"),
        (tj.Pulse(1, 15.5, 1e-3, shape="square"), tj.Grid(1), "transient=16"),
        (lambda t: jnp.exp(-(((t - 2.5) * 300) ** 2)), tj.Grid(1), "transient=3"),
        (lambda t: jnp.cos(t * t), tj.Grid(0.1, 7), "never repeats"),
    ],
)
def test_a_drive_that_does_not_repeat_is_refused(drive, grid, remedy):
    model = qubit((X, drive))
    with pytest.raises(tj.TTMError, match=re.escape(remedy)):
        solve(model, UP, grid)
    with pytest.raises(tj.TTMError, match="does not repeat"):
        tj.dynamical_maps(model, np.eye(1), grid, 2)


def test_faults_under_tracing_spare_the_rest_of_the_batch():
    def status(frequency, drive_frequency, dt, trace):
        model, _ = tj.models.two_qubits(frequency=frequency, drive_frequency=drive_frequency)
        result = solve(model, trace * RHO0, tj.Grid(dt, 5), memory=8)
        return result.status, result.states[8, 0, 0].real

    dt = np.pi / 5
    members = [(1, 2, dt, 1), (1, 2.1, dt, 1), (1e12, 2, dt, 1), (1, 2, -dt, 1), (1, 2, dt, 2)]
    statuses, populations = jax.vmap(status)(*np.array(members).T)
    names = ["OK", "NOT_PERIODIC", "INACCURATE", "INVALID_INPUT", "INVALID_INPUT"]
    assert [tj.Status(code).name for code in statuses.tolist()] == names
    assert populations[0] == pytest.approx(0.664737489815, abs=1e-9)
    assert np.isnan(populations[1:]).all()


def test_a_function_in_the_place_of_an_operator():
    for terms in ([X, [jax.numpy.cos, X]], [X, X, jax.numpy.cos], [X, (tj.Cosine(1, 1), X)]):
        with pytest.raises(tj.TTMError, match="operator first"):
            tj.Model(terms, dims=(2, 1))


def test_x64_off_is_refused_unless_single_precision_is_asked_for():
    with jax.enable_x64(False):
        with pytest.raises(tj.TTMError, match="jax_enable_x64"):
            tj.Model(Z, dims=(2, 1))
        with pytest.raises(tj.TTMError, match="jax_enable_x64"):
            solve()
        single = solve(tj.models.two_qubits(precision="single")[0], steps=1000, memory=48)
        driven = tj.Model([Z, (X, lambda t: jnp.cos(2 * t))], [X], dims=(2, 1), precision="single")
        assert tj.solve(driven, UP, GRID, 1000).error < 1e-3
    assert single.states.dtype == np.complex64
    assert single.states[-1, 0, 0].real == pytest.approx(0.582733789879, abs=1e-4)
