"""A run that goes on from the joint state in which another ended."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
from plain import PAPER_STATE, X, Z, trace_distance
from qutip.solver.heom import HEOMSolver

import ttmjax as tj
from ttmjax._dilated.convergence.joint_state import same_numbers
from ttmjax._workflows.multitime.checks import numbers_of_baths

GRID, MODEL = tj.Grid(np.pi / 5, period=5), tj.models.two_qubits()[0]
STEPS = plain.paper_propagators()


@pytest.mark.parametrize("steps", [7, pytest.param(10**6 + 3, marks=pytest.mark.slow)])
def test_goes_on_at_the_phase_of_the_drive(steps, tmp_path):
    first = tj.solve(MODEL, PAPER_STATE, GRID, steps, save_every=steps - 1, store_joint=True)
    tj.save(tmp_path / "run.h5", first)
    expected = plain.evolve(STEPS, PAPER_STATE, 2, min(steps, 2003) + 9)[-10:]
    same_grid = tj.Grid(GRID.dt, 5, t0=steps * GRID.dt)
    for state, grid in [(first.joint, GRID), (tj.load(tmp_path / "run.h5").joint, same_grid)]:
        second = tj.solve(MODEL, state, grid, 9)
        assert trace_distance(second.states, expected) <= second.error <= 1e-6
        assert np.allclose(second.times, GRID.dt * (steps + np.arange(10)), rtol=1e-13)


@pytest.mark.slow
def test_other_entry_points_keep_the_clock():
    joint = tj.solve(MODEL, PAPER_STATE, GRID, 7, store_joint=True).joint
    expected = plain.evolve(STEPS, PAPER_STATE, 2, 2007)
    assert np.allclose(tj.exact(MODEL, joint, GRID, 3).states, expected[7:11])
    uneven = tj.Grid.from_times(GRID.dt * np.array([0, 7, 8, 10]))
    assert np.allclose(tj.exact(MODEL, joint, uneven, 2).states, expected[[7, 8, 10]])
    same = tj.prepare(joint, np.eye(2), dims=(2, 2))
    assert np.isclose(
        tj.multitime(MODEL, same, GRID, [3], [], Z).values, np.trace(Z @ expected[10])
    )
    settled = tj.equilibrate(MODEL, joint, GRID)
    assert np.allclose(tj.exact(MODEL, settled, GRID, 3).states, expected[2002:2006], atol=1e-6)


@pytest.mark.slow
def test_a_derivative_passes_through_a_quench():
    def run(g, **how):
        first = tj.solve(
            tj.models.two_qubits(coupling=g)[0], PAPER_STATE, GRID, 7, store_joint=True, **how
        )
        return tj.solve(MODEL, first.joint, GRID, 4, **how)

    def expected(g):
        steps = [*(2 * plain.paper_propagators(coupling=g))[:7], *(2 * STEPS)[2:6]]
        return plain.evolve(steps, PAPER_STATE, 2, 11)[-1, 0, 0].real

    plan = run(1.5).plan
    slope = jax.jit(jax.grad(lambda g: run(g, plan=plan).states[-1, 0, 0].real))(1.5)
    assert np.isclose(slope, (expected(1.5 + 1e-4) - expected(1.5 - 1e-4)) / 2e-4, rtol=1e-5)


def environment(strength=0.1):
    return qutip.DrudeLorentzEnvironment(1.0, strength, 1.0).approximate("pade", 1)


@pytest.mark.parametrize(
    "method", ["hierarchy", pytest.param("compressed", marks=pytest.mark.slow)]
)
def test_a_quench_keeps_the_correlations_with_a_bath(method, tmp_path):
    bath, grid, up = (environment(), qutip.Qobj(Z)), tj.Grid(0.5), np.diag([1.0, 0])
    before, after = (tj.Model(H, baths=[bath], bath_method=method) for H in (X / 2, X + Z / 2))
    options = dict(progress_bar=False, store_ados=True, atol=1e-10, rtol=1e-9)
    solver = lambda H: HEOMSolver(qutip.Qobj(H), bath, 10, options=options)
    halfway = solver(X / 2).run(qutip.Qobj(up), [0, 3]).ado_states[-1]
    expected = [state.full() for state in solver(X + Z / 2).run(halfway, np.arange(9) / 2).states]

    joint = tj.solve(before, up, grid, 6, tol=1e-3, store_joint=True).joint
    tj.save(tmp_path / "joint.h5", joint)
    loaded = tj.load(tmp_path / "joint.h5")
    for state, tol in [(joint, 1e-4), (loaded, 1e-3)]:
        second = tj.solve(after, state, grid, 8, tol=tol)
        assert trace_distance(second.states, expected) <= second.error <= tol
    assert trace_distance(tj.solve(after, joint.matrix, grid, 8, tol=1e-2).states, expected) > 0.05
    with pytest.raises(tj.TTMError, match="smaller tol"):
        tj.solve(after, loaded, grid, 8, tol=1e-15)
    with pytest.raises(tj.TTMError, match="not this model's"):
        tj.solve(tj.Model(X, baths=[(environment(0.2), qutip.Qobj(Z))]), loaded, grid, 8)


def test_a_file_tells_apart_formulas_that_hold_the_same_numbers():
    ohmic, kinds = tj.densities.Ohmic(0.1, 1.0, 1.0), [jnp.cos, jnp.sin]
    baths = [tj.Bath(Z, J, 1.0) for J in (ohmic, tj.densities.Underdamped(0.1, 1.0, 1.0))]
    baths += [tj.Bath(Z, lambda w, s=s: 0.1 * w**s * jnp.exp(-w / 2), 1.0) for s in (1, 3)]
    baths += [tj.Bath((Z, lambda t, f=f: f(2 * t)), ohmic, 1.0) for f in kinds]
    numbers = lambda bath: numbers_of_baths(tj.Model(X, baths=bath))
    same = [[bool(same_numbers(numbers(a), numbers(b))) for a in baths] for b in baths]
    assert np.array_equal(same, np.eye(len(baths)))
    assert all(same_numbers(numbers(bath), jax.jit(numbers)(bath)) for bath in baths)


def test_bad_input_is_refused():
    joint = tj.solve(MODEL, PAPER_STATE, GRID, 7, store_joint=True).joint
    with pytest.raises(tj.TTMError, match="hold the system alone"):
        tj.solve(MODEL, PAPER_STATE, GRID, 7, memory=2, store_joint=True)
    with pytest.raises(tj.TTMError, match="Hermitian"):
        tj.solve(MODEL, np.eye(4, k=1), GRID, 7, store_joint=True)
    with pytest.raises(tj.TTMError, match="begins later"):
        tj.solve(MODEL, joint, tj.Grid(GRID.dt, 5, t0=9.0), 2)
    with pytest.raises(tj.TTMError, match="no step of this uneven grid"):
        tj.solve(MODEL, joint, tj.Grid.from_times([0, 1, 9]), 2)
