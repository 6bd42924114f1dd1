"""What describes a bath, its fit, and all that is refused before anything evolves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from bath_answers import (
    PLUS,
    UP,
    X,
    Z,
    assert_covered,
    dephased,
    drude,
    heom,
    ohmic,
    trace_distance,
)
from qutip.solver import heom as qutip_heom
from scipy.interpolate import interp1d

import ttmjax as tj
from ttmjax.densities import DrudeLorentz, Ohmic, Table, Underdamped

FREQUENCIES, GRID, DRUDE = np.geomspace(1e-3, 40, 50), tj.Grid(0.25), DrudeLorentz(0.05, 1.0)


def solved(density, temperature=1.0, **options):
    return tj.solve(tj.Model(X, baths=tj.Bath(Z, density, temperature)), UP, GRID, 8, **options)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DrudeLorentz(0.1, 0.5), qutip.DrudeLorentzEnvironment(0.3, 0.1, 0.5)),
        (Ohmic(0.1, 5, 0.5), qutip.OhmicEnvironment(0.3, 0.1, 5, 0.5)),
        (Underdamped(0.5, 0.2, 2), qutip.UnderDampedEnvironment(0.3, 0.5, 0.2, 2)),
        (
            Ohmic(0.1, 5, 3) + DrudeLorentz(0.1, 0.5),
            qutip.BosonicEnvironment.from_spectral_density(
                lambda w: ohmic(0.1, 5, 3)(w) + drude(0.1, 0.5)(w), T=0.3
            ),
        ),
    ],
)
def test_densities_are_qutips(ours, theirs):
    expected, bath = theirs.spectral_density(FREQUENCIES), tj.Bath(Z, theirs)
    np.testing.assert_allclose(ours(FREQUENCIES), expected, rtol=1e-12)
    np.testing.assert_allclose(bath.density(FREQUENCIES), expected, rtol=1e-7)
    assert bath.temperature == 0.3 and ours(-1.0) == 0


@pytest.mark.parametrize(
    "function",
    [
        lambda w: w * jnp.exp(-w),
        lambda w: w * np.exp(-w),
        lambda w: w**3 / (math.exp(w) - 1) if w > 1e-4 else w**2,
        lambda w: w if w < 3 else 0.0,
        lambda w: 1e-3 * np.exp(-(((w - FREQUENCIES[40]) / 0.01) ** 2)),
    ],
)
def test_any_function_is_a_density(function):
    expected = np.array([function(float(w)) for w in FREQUENCIES])
    found = tj.Bath(Z, function, 1).density(FREQUENCIES)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-10 * expected.max())


class CutOff(qutip.DrudeLorentzEnvironment):
    def spectral_density(self, w):
        return super().spectral_density(w) * np.exp(-np.asarray(w) / 3)


class Renamed(qutip.OhmicEnvironment):
    pass


class OurCutOff(DrudeLorentz):
    def __call__(self, w):
        return super().__call__(w) * jnp.exp(-w / 3)


def test_a_subclass_has_its_own_density():
    expected = drude(0.1, 0.5)(FREQUENCIES) * np.exp(-FREQUENCIES / 3)
    patched = qutip.UnderDampedEnvironment(0.3, 0.5, 0.2, 2)
    patched.spectral_density = CutOff(0.3, 0.1, 0.5).spectral_density
    for arguments in [CutOff(0.3, 0.1, 0.5)], [patched], [OurCutOff(0.1, 0.5), 0.3]:
        found = tj.Bath(Z, *arguments).density(FREQUENCIES)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-11)
    assert isinstance(tj.Bath(Z, Renamed(0.3, 0.1, 5, 1)).density, Ohmic)


@pytest.mark.parametrize(
    ("function", "knots"),
    [(ohmic(1, 1, 3), np.linspace(0, 20, 201)), (drude(0.1, 0.5), np.linspace(0.1, 20, 200))],
)
def test_qutips_samples_are_read_as_a_table(function, knots):
    kind, both = qutip.BosonicEnvironment, np.union1d(-knots[knots > 0], knots[knots > 0])
    noise = 2 * function(abs(both)) / abs(np.expm1(-both / 0.5))
    for environment in (
        kind.from_spectral_density(function(knots), wlist=knots, T=0.5),
        kind.from_power_spectrum(noise, wlist=both, T=0.5),
    ):
        density = tj.Bath(Z, environment).density
        np.testing.assert_allclose(density(knots), function(knots), rtol=1e-9, atol=1e-14)
        between = knots[1:] - 0.05
        np.testing.assert_allclose(density(between), function(between), atol=3e-3)


def test_the_forms_of_qutips_heom_solver():
    x, z = qutip.sigmax(), qutip.sigmaz()
    terms = qutip.DrudeLorentzEnvironment(1.0, 0.02, 1.0).approximate("pade", Nk=1)
    term = qutip_heom.BathExponent
    mixed = [term("RI", None, z, 0.04, 1.0, -0.01), term("R", None, x, 0.03, 2.0)]
    mixed += [term("I", None, z, -0.01, 0.5)]
    for baths in (terms, z, 6), [(terms, z, None), (terms, x)], qutip_heom.Bath(mixed):
        result = tj.solve(tj.Model(X, baths=baths), UP, GRID, 12, tol=1e-5)
        options = {"progress_bar": False, "atol": 1e-10, "rtol": 1e-9}
        theirs = qutip_heom.HEOMSolver(x, baths, 5, options=options).run(
            qutip.Qobj(UP), result.times
        )
        assert_covered(result, [state.full() for state in theirs.states], 1e-5)


def test_samples_come_as_a_pair_or_as_columns():
    knots = np.linspace(0, 50, 5001)
    values = ohmic(0.1, 5)(knots)
    rows = np.column_stack([knots, values])
    for samples in (knots, values), rows, rows[::-1], rows.tolist(), Table(knots, values):
        found = tj.Bath(Z, samples, 1).density(FREQUENCIES)
        np.testing.assert_allclose(found, ohmic(0.1, 5)(FREQUENCIES), atol=3e-7)


@pytest.mark.parametrize("temperature", [0, 0.5])
@pytest.mark.parametrize(
    ("density", "function"),
    [
        (DrudeLorentz(0.005, 0.5), drude(0.005, 0.5)),
        (Ohmic(0.002, 5, 0.5), ohmic(0.002, 5, 0.5)),
        (Ohmic(0.02, 5, 3), ohmic(0.02, 5, 3)),
    ],
)
def test_pure_dephasing_at_short_and_long_times(density, function, temperature):
    model = tj.Model(0 * Z, baths=tj.Bath(Z, density, temperature))
    result = tj.solve(model, PLUS, tj.Grid(0.02), 500, tol=1e-4)
    steps = np.array([1, 15, 50, 150, 500])
    truth = dephased(function, temperature, 0.02 * steps)
    assert trace_distance(result.states[steps], truth) <= result.error <= 1e-4


def test_a_depth_gives_qutips_hierarchy_of_that_depth():
    bath = tj.Bath.from_exponents(Z, [0.5, 0.1, 0.2], [1 + 3j, 1 - 3j, 2])
    model = tj.Model(X, baths=[bath, tj.Bath.from_exponents(X, [0.1, 0.1], [1, 1])], depth=3)
    result = tj.solve(model, UP, GRID, 12, tol=1e-6, throw=False)
    assert result.plan.hierarchy.terms == (3, 1)
    assert result.plan.hierarchy.operators == math.comb(4 + 3, 3)
    exponential = qutip.ExponentialBosonicEnvironment
    rates = [1 + 3j, 1 - 3j, 2]
    first = exponential([0.3, 0.3, 0.2], rates, [-0.2j, 0.2j], rates[:2])
    baths = [(first, Z, 0), (exponential([0.2], [1], [], []), X, 0)]
    same, deeper = (heom(qutip.Qobj(X), baths, UP, result.times, depth) for depth in (3, 7))
    assert trace_distance(result.states, same) < 1e-6
    assert_covered(result, deeper, 0.1, slack=10)


HUGE = lambda: tj.models.fmo(terms=4, depth=12)
REFUSALS = {
    "`temperature` cannot be negative": lambda: tj.Bath(Z, DRUDE, -1),
    "needs a `temperature`": lambda: tj.Bath(Z, DRUDE),
    "has its own temperature": lambda: tj.Bath(Z, qutip.DrudeLorentzEnvironment(1, 1, 1), 2),
    "not a bosonic": lambda: tj.Bath(np.eye(2, k=1), qutip.LorentzianEnvironment(1, 0, 1, 1)),
    "not Hermitian": lambda: tj.Bath([[0, 1], [0, 0]], DRUDE, 1),
    "`coupling` must be constant, but got a QobjEvo.*change of frame": lambda: tj.Model(
        X, baths=(qutip.DrudeLorentzEnvironment(1, 1, 1), qutip.QobjEvo([qutip.sigmaz(), np.cos]))
    ),
    "`coupling` must be constant, but got a": lambda: tj.Bath(lambda t: t * Z, DRUDE, 1),
    r"`rho0` must be an array, but got a whole Solution.*states\[-1\]": lambda: tj.solve(
        tj.Model(X, dims=(2, 1)), tj.exact(tj.Model(X, dims=(2, 1)), UP, GRID, 1), GRID, 4
    ),
    "one square matrix": lambda: tj.Bath([X, Z], DRUDE, 1),
    "`reorganization` cannot be negative": lambda: DrudeLorentz(-1, 1),
    "`density` is negative": lambda: tj.Bath(Z, lambda w: jnp.sin(w) * jnp.exp(-w), 1),
    "is negative: J": lambda: tj.Bath(Z, lambda w: -w * np.exp(-w), 1),
    r"J\(2\) = -1": lambda: Table([1, 2, 3], [1, -1, 1]),
    "must increase": lambda: Table([1, 3, 2], [1, 1, 1]),
    "one real number": lambda: tj.Bath(Z, lambda w: 1j * w, 1),
    "function of ω alone": lambda: tj.Bath(Z, lambda w, a: a * w, 1),
    "must be a function J": lambda: tj.Bath(Z, 0.1, 1),
    "list of densities": lambda: tj.Bath(Z, [DRUDE, DRUDE], 1),
    "a value at every positive frequency": lambda: tj.Bath(Z, interp1d([0, 1, 2], [0, 1, 0]), 1),
    "only with its temperature": lambda: tj.Bath(
        Z, qutip.BosonicEnvironment.from_power_spectrum(lambda w: 1 / (1 + w**2)), 1
    ),
    "does not fall off": lambda: solved(lambda w: 0.1 * w),
    "cannot be integrated at ω → 0": lambda: solved(lambda w: 0.1 * jnp.exp(-w)),
    "NaN or infinite": lambda: solved(lambda w: w * jnp.sqrt(4 - w**2)),
    "grows": lambda: tj.Bath.from_exponents(Z, [1], [-1]),
    "lists of one length": lambda: tj.Bath.from_exponents(Z, [1, 2], [1]),
    "must act on the system": lambda: tj.Model(np.eye(3), baths=tj.Bath(Z, DRUDE, 1)),
    r"`baths\[0\]` must be a Bath": lambda: tj.Model(X, baths=[DRUDE]),
    "there are no `baths`": lambda: tj.Model(X, dims=(2, 1), depth=3),
    'precision="double"': lambda: tj.Model(X, baths=tj.Bath(Z, DRUDE, 1), precision="single"),
    'method="dense" cannot': lambda: solved(DRUDE, method="dense"),
    "fit=False cannot": lambda: solved(DRUDE, fit=False),
    "liouvillian cannot": lambda: tj.liouvillian(tj.models.spin_boson()[0]),
    "propagator cannot": lambda: tj.propagator(tj.models.spin_boson()[0], 1.0),
    "without baths": lambda: solved(DRUDE, plan=tj.Plan(1e-4, 0, 1, 4, 1e-8, False)),
    "GiB of memory": lambda: tj.solve(*HUGE(), tj.Grid(0.01), 10),
    "JAX cannot trace it": lambda: jax.grad(
        lambda a: tj.Bath(Z, lambda w: a * w * np.exp(-w), 1).temperature
    )(1.0),
    "pass plan=": lambda: jax.jit(
        lambda t: tj.exact(tj.Model(X, baths=tj.Bath(Z, DRUDE, t)), PLUS, GRID, 4).states
    )(1.0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_their_cause(message):
    with pytest.raises(tj.TTMError, match=message):
        REFUSALS[message]()
