"""Two-dimensional spectra, against dense resolvents and QuTiP's hierarchy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
from qutip.solver.heom import HEOMSolver
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu
from scipy.spatial.transform import Rotation

import ttmjax as tj

UP = np.array([[0, 0], [1.0, 0]])
SITES = np.array([np.kron(UP, np.eye(2)), np.kron(np.eye(2), UP)])
NUMBERS = SITES @ SITES.swapaxes(1, 2)
RAISING, GROUND, GRID = SITES[0] - 0.4 * SITES[1], np.diag([1.0, 0, 0, 0]), tj.Grid(0.5)
JUMPS = [0.7 * NUMBERS[0], 0.5 * NUMBERS[1], 0.2 * SITES[0].T]
OMEGA1, WAITS, OMEGA3 = np.linspace(-2.9, 3, 9), np.array([3, 0, 8]), np.linspace(-3, 2.8, 7)


def dimer(coupling=0.8, centre=0.0):
    hopping = SITES[0] @ SITES[1].T
    return (
        (centre + 0.6) * NUMBERS[0] + (centre - 0.6) * NUMBERS[1] + coupling * (hopping + hopping.T)
    )


def lindblad(coupling=0.8, centre=0.0):
    return tj.Model(dimer(coupling, centre), JUMPS, dims=(4, 1))


def signals(
    generator, dipoles=(RAISING,) * 4, omega1=OMEGA1, omega3=OMEGA3, sides=((1, 1), (1, 1))
):
    """The rephasing and the non-rephasing signal, each from its own order of the pulses."""
    generator, one = sparse.csc_array(generator), np.eye(4)
    size = generator.shape[0]

    def commutator(operator, left=1, right=1):
        matrix = left * np.kron(one, operator) - right * np.kron(operator.T, one)
        return sparse.kron(sparse.identity(size // 16), matrix, "csr")

    def transform(matrix, vector, omega):
        return np.stack(
            [
                splu(-1j * w * sparse.identity(size, format="csc") - matrix).solve(vector)
                for w in omega
            ],
            1,
        )

    first = lambda matrix: np.pad(plain.vec(matrix), (0, size - 16)).astype(complex)
    detected = transform(generator.T.tocsc(), first(dipoles[3]), omega3).T
    probed = detected @ commutator(dipoles[2], *sides[1])
    echo = commutator(dipoles[1], *sides[0][::-1]) @ transform(
        generator, commutator(dipoles[0].T) @ first(GROUND), -omega1
    )
    other = commutator(dipoles[1].T, *sides[0]) @ transform(
        generator, commutator(dipoles[0]) @ first(GROUND), omega1
    )
    waited = lambda states: [(probed @ expm_multiply(0.5 * w * generator, states)).T for w in WAITS]
    return np.stack([np.stack(waited(states), 1) for states in (echo, other)])


def assert_matches(found, expected, within):
    distance = abs(np.stack([found.rephasing, found.nonrephasing]) - expected).max()
    assert distance <= found.error <= within * abs(expected).max()
    assert np.allclose(found.absorptive, expected.sum(axis=0).real, atol=2 * found.error)


@pytest.mark.parametrize("centre", [0.0, 300.0])
def test_matches_dense_resolvents_in_any_frame(centre):
    axes = OMEGA1 + centre, WAITS, OMEGA3 + centre
    found = tj.spectrum_2d(lindblad(centre=centre), GROUND, RAISING, GRID, *axes)
    assert_matches(found, signals(plain.liouvillian(dimer(), JUMPS)), 1e-6)
    assert np.array_equal(found.times, 0.5 * WAITS)


@pytest.mark.slow
def test_pathways_have_their_signs_and_add_up():
    model, parts = tj.Model(dimer(), JUMPS[:2], dims=(4, 1)), {}
    for pathway, sides in [
        ("bleach", ((1, 0), (1, 1))),
        ("stimulated_emission", ((0, 1), (0, 1))),
        ("excited_absorption", ((0, 1), (1, 0))),
        ("all", ((1, 1), (1, 1))),
    ]:
        found = tj.spectrum_2d(model, GROUND, RAISING, GRID, OMEGA1, WAITS, OMEGA3, pathway=pathway)
        assert_matches(found, signals(plain.liouvillian(dimer(), JUMPS[:2]), sides=sides), 1e-6)
        parts[pathway] = np.asarray(found.absorptive)
    assert np.allclose(parts.pop("all"), sum(parts.values()))
    assert np.sign([part.sum() for part in parts.values()]).tolist() == [1, 1, -1]


@pytest.mark.slow
def test_the_isotropic_average_is_that_over_rotations():
    """The 60 rotations of an icosahedron average a polynomial of degree 4 exactly."""
    vectors = np.array([[1, 0.2, 0], [0.3, 0.8, -0.5]])
    fields = np.array([[1, 0, 0], [0.6, 0.8, 0], [0, 0.6, 0.8], [0.8, 0, 0.6]])
    raising, generator = np.tensordot(vectors.T, SITES, 1), plain.liouvillian(dimer(), JUMPS)
    turned = np.array([turn.apply(vectors) @ fields.T for turn in Rotation.create_group("I")])
    expected = 0
    for sites in itertools.product(range(2), repeat=4):
        weight = turned[:, sites, range(4)].prod(axis=1).mean()
        expected += weight * signals(generator, SITES[list(sites)], OMEGA1[3:5], OMEGA3[2:4])
    axes = OMEGA1[3:5], WAITS, OMEGA3[2:4]
    found = tj.spectrum_2d(lindblad(), GROUND, raising, GRID, *axes, polarizations=2 * fields)
    assert_matches(found, expected, 1e-6)
    # At the magic angle the waiting time shows no anisotropy.
    run = lambda angle: (
        tj.spectrum_2d(
            lindblad(), GROUND, raising, GRID, *axes, polarizations=[0, 0, angle, angle]
        ).rephasing
    )
    assert np.allclose(3 * run(np.arctan(2**0.5)), run(0) + 2 * run(np.pi / 2))


@pytest.mark.slow
def test_the_derivative_of_a_cross_peak():
    def peak(coupling, **how):
        return tj.spectrum_2d(lindblad(coupling), GROUND, RAISING, GRID, [1.0], WAITS, -1.0, **how)

    def expected(coupling):
        generator = plain.liouvillian(dimer(coupling), JUMPS)
        return signals(generator, omega1=np.ones(1), omega3=-np.ones(1)).real.sum()

    plan, couplings = peak(0.8).plan, jnp.array([0.8, 0.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda j: peak(j, plan=plan).absorptive.sum())))(couplings)
    differences = [(expected(j + 1e-5) - expected(j - 1e-5)) / 2e-5 for j in (0.8, 0.0)]
    assert np.allclose(slopes, differences, rtol=1e-6)


ENVIRONMENT = qutip.DrudeLorentzEnvironment(2.0, 0.15, 1.5).approximate("pade", 1)


def in_baths(coupling=0.8, method="hierarchy"):
    baths = [(ENVIRONMENT, qutip.Qobj(number)) for number in NUMBERS]
    return tj.Model(dimer(coupling), baths=baths, bath_method=method)


def qutips(coupling, **axes):
    baths = [(ENVIRONMENT, qutip.Qobj(number)) for number in NUMBERS]
    solver = HEOMSolver(qutip.Qobj(dimer(coupling)), baths, 6)
    return signals(solver.rhs(0).to("csr").data_as("csr_matrix"), **axes)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hierarchy", "compressed"])
def test_a_dimer_matches_qutips_hierarchy(method):
    model = in_baths(method=method)
    found = tj.spectrum_2d(model, GROUND, RAISING, GRID, OMEGA1, WAITS, OMEGA3, tol=1e-3)
    assert_matches(found, qutips(0.8), 1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_derivative_of_a_cross_peak_with_baths():
    peak = lambda j, **how: tj.spectrum_2d(
        in_baths(j), GROUND, RAISING, GRID, 1.0, WAITS, -1.0, **how
    )
    expected = lambda j: qutips(j, omega1=np.ones(1), omega3=-np.ones(1)).real.sum()
    plan = peak(0.8, tol=1e-3).plan
    slope = jax.grad(lambda j: peak(j, plan=plan).absorptive.sum())(0.8)
    assert np.isclose(slope, (expected(0.8 + 1e-4) - expected(0.8 - 1e-4)) / 2e-4, rtol=2e-3)


def test_an_undamped_line_needs_a_broadening():
    model, arguments = (
        tj.Model(dimer(), dims=(4, 1)),
        (GROUND, RAISING, GRID, OMEGA1, WAITS, OMEGA3),
    )
    with pytest.raises(tj.TTMError, match="broadening"):
        tj.spectrum_2d(model, *arguments)
    expected = signals(plain.liouvillian(dimer()), omega1=OMEGA1 + 0.2j, omega3=OMEGA3 + 0.2j)[1]
    assert np.allclose(tj.spectrum_2d(model, *arguments, broadening=0.2).nonrephasing, expected)


def test_the_plot_puts_excitation_across():
    found = tj.spectrum_2d(lindblad(), GROUND, RAISING, GRID, OMEGA1, WAITS, OMEGA3)
    ax = tj.plot.spectrum_2d(found, wait=2, part="rephasing")
    assert ax.get_xlim() == (-2.9, 3) and ax.get_ylim() == (-3, 2.8) and ax.get_title() == "T = 4"
    with pytest.raises(tj.TTMError, match="3 waiting time"):
        tj.plot.spectrum_2d(found, wait=3)


def test_bad_input_is_refused():
    given = dict(
        model=lindblad(), state=GROUND, raising=RAISING, grid=GRID, omega1=1, waits=0, omega3=1
    )
    for changes, message in [
        ({"model": tj.Model([(dimer(), tj.Cosine(1, 1))], dims=(4, 1))}, "no drive"),
        ({"state": RAISING}, "density matrix"),
        ({"raising": RAISING + RAISING.T}, "is Hermitian"),
        ({"raising": SITES}, "x, y and z"),
        ({"polarizations": np.zeros(4)}, "vector dipole"),
        ({"raising": [RAISING] * 3, "polarizations": np.zeros(3)}, "four real"),
        ({"raising": [RAISING] * 3, "polarizations": np.zeros((4, 3))}, "length 0"),
        ({"omega1": 1j}, "`omega1` must be a real"),
        ({"waits": [0.5]}, "must hold ints"),
        ({"pathway": "echo"}, "`pathway` must be one of"),
        ({"broadening": -1}, "cannot be negative"),
        ({"omega1": np.ones(10**6), "omega3": np.ones(10**6)}, "GiB"),
    ]:
        with pytest.raises(tj.TTMError, match=message):
            tj.spectrum_2d(**given | changes)


def test_units_against_tabulated_values():
    units = tj.units
    assert np.isclose(units.INVERSE_CM, 2 * np.pi * 0.0299792458, rtol=1e-12)
    assert np.isclose(1 / units.MEV, 0.6582119569, rtol=1e-9)  # ħ in meV ps
    assert np.isclose(units.KELVIN / units.INVERSE_CM, 0.695034800, rtol=1e-8)
    assert np.isclose(units.EV / units.THZ, 241.7989242, rtol=1e-9)
    assert np.allclose([1000 * units.FS, units.NS], [1, 1000], rtol=1e-12)
