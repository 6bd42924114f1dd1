"""Changes of basis and operations on the system, against the matrices that they stand for."""

import jax
import numpy as np
import pytest

from ttmjax._core import basis
from ttmjax._core.operations import Sandwich, acted_on, composed, real_matrix_of, superoperator_of
from ttmjax._dilated.baths.hierarchy.couplings import build_couplings, structure_of
from ttmjax._dilated.lindblad.real_forms import reduce_forms, to_joint

RANDOM = np.random.default_rng(0)


def random(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


def gell_mann(d):
    """The basis in the order that stored correlated references have."""
    unit, matrices = np.eye(d), [np.eye(d)]
    for level in range(1, d):
        for lower in range(level):
            up = np.outer(unit[lower], unit[level])
            matrices += [up + up.T, -1j * (up - up.T)]
        matrices.append(np.diag(unit[:level].sum(axis=0) - level * unit[level]))
    return np.array([matrix / np.linalg.norm(matrix) for matrix in matrices])


@pytest.mark.parametrize("d", [1, 2, 3, 9, 12])
@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["host", "traced"])
def test_changes_of_basis_keep_the_stored_order(d, run):
    matrices, x, superoperator = gell_mann(d), random(2, d, d), random(2, d * d, d * d)
    change = matrices.swapaxes(1, 2).reshape(d * d, -1).T
    coordinates = np.einsum("aij,kji->ka", matrices, x)
    real = (change.conj().T @ superoperator @ change).real
    assert np.allclose(basis.hermitian_basis(d), matrices)
    assert np.allclose(run(basis.to_coordinates)(x), coordinates)
    assert np.allclose(run(basis.from_coordinates)(coordinates), x)
    assert np.allclose(run(basis.to_real)(superoperator), real)
    assert np.allclose(run(basis.from_real)(real), change @ real @ change.conj().T)
    assert run(basis.to_coordinates)(x.astype(np.complex64)).dtype == np.complex64


@pytest.mark.parametrize("dims", [(2, 3), (3, 7), (9, 2), (17, 1)])
def test_a_real_form_reduces_to_the_partial_trace(dims):
    d, e = dims
    x = random(d * e, d * e)
    system = np.einsum("iaja->ij", (x + x.conj().T).reshape(d, e, d, e)) / 2
    expected = np.einsum("aij,ji->a", gell_mann(d), system)
    assert np.allclose(reduce_forms(to_joint(x), dims), expected)


def test_operations_agree_in_either_form():
    d, e = 3, 2
    left, right, x = random(2, d, d), random(2, d, d), random(d * e, d * e)
    wide = lambda matrices: np.kron(matrices, np.eye(e))
    expected = (wide(left) @ x @ wide(right)).sum(axis=0)
    assert np.allclose(acted_on(Sandwich(left, right), x, d), expected)
    matrix = sum(np.kron(b.T, a) for a, b in zip(left, right, strict=True))
    assert np.allclose(superoperator_of(Sandwich(left, right)), matrix)

    first, second = (Sandwich(k, k.conj().swapaxes(1, 2)) for k in (left, right))
    expected = acted_on(second, acted_on(first, x, d), d)
    for earlier in (first, real_matrix_of(first)):
        assert np.allclose(acted_on(composed(second, earlier), x, d), expected)


@pytest.mark.parametrize("kind", ["banded", "system", "whole"])
def test_couplings_in_any_layout_give_the_commutator_and_anticommutator(kind):
    part = random(2, 6, 6) if kind == "system" else random(2, 12, 12)
    part = np.triu(np.tril(part, 1)) if kind == "banded" else part

    couplings = list(part + part.conj().swapaxes(1, 2))
    dims = (len(part[0]), 2 if kind == "system" else 1)
    structure = structure_of(couplings, dims)
    assert structure[0].kind == structure[1].kind == ("banded" if kind == "banded" else "system")
    joint = np.kron(couplings, np.eye(dims[1]))
    x = random(*joint.shape[1:])
    x = x + x.conj().T
    spread = build_couplings(joint, structure).spread(to_joint(x)[None])
    assert np.allclose(spread[0, 0], to_joint(-1j * (joint @ x - x @ joint)))
    assert np.allclose(spread[0, 1], to_joint(joint @ x + x @ joint))
