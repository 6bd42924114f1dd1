"""Simulated Pauli counts for known maps, and seeded models to take them from."""

import functools
import itertools

import heom_maps
import numpy as np
import plain

import ttmjax as tj

PAULIS = np.array([plain.X, plain.Y, plain.Z])
PROJECTORS = np.array([[(np.eye(2) + sign * pauli) / 2 for sign in (1, -1)] for pauli in PAULIS])


def design(qubits):
    """The prepared states, and the projectors by setting and outcome."""
    projectors = functools.reduce(np.kron, [PROJECTORS] * qubits)
    return projectors.reshape(-1, 2**qubits, 2**qubits), projectors


def counts_of(maps, shots, seed, inputs=None):
    """`(inputs, times, settings, outcomes)` for column-stacked maps."""
    states, projectors = design(round(np.log2(maps.shape[-1]) / 2))
    vectors = np.array([plain.vec(state) for state in (states if inputs is None else inputs)])
    effects = projectors.reshape(*projectors.shape[:2], -1)
    chances = np.einsum("soa,tab,ib->itso", effects, maps, vectors, optimize=True).real.clip(0)
    chances /= chances.sum(axis=-1, keepdims=True)
    return np.random.default_rng(seed).multinomial(shots, chances)


def measured(maps, dt, shots, seed):
    inputs = design(round(np.log2(maps.shape[-1]) / 2))[0]
    return tj.Maps.from_counts(counts_of(maps, shots, seed), tj.Grid(dt), inputs=inputs)


def drawn_experiment(seed, steps):
    """The true maps of a qubit in a bath or beside a lossy defect, and measured early ones."""
    rng = np.random.default_rng([seed, 2])
    if seed % 2:
        runs = (heom_maps.drawn_run(1000 * seed + k, steps) for k in itertools.count())
        _, dt, true = next(run for run in runs if run[2].shape[-1] == 4)
    else:
        dt, damping = rng.uniform(0.15, 0.4), rng.uniform(0.3, 1.5)
        step = plain.random_propagators(rng, 2, 2, dt=dt, damping=damping)
        true = plain.maps(step, plain.random_state(rng, 2), 2, steps)[0]
    shots, length = 10 ** (3 + seed // 2 % 4), rng.choice([20, 30, 40])
    return true, measured(true[:length], dt, shots, seed)
