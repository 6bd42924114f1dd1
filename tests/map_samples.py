"""Maps of a channel with no symmetry, and the forms in which files hold them."""

import h5py
import numpy as np
import plain
from plain import X, Y, Z

GENERATOR = plain.liouvillian((2 * X + 3 * Y + Z) / 4, [0.7 * (X - 1j * Y) / 2])


def channel(dt=0.1, length=6, generator=GENERATOR):
    """Column-stacked maps from the identity on."""
    return np.array([plain.propagator(generator, 0, k * dt) for k in range(length + 1)])


def row_stacked(maps):
    swap = [0, 2, 1, 3]
    return maps[..., swap, :][..., swap]


def table(maps, dt=0.1):
    """Rows of the time and each element's real and imaginary part."""
    pairs = np.stack([maps.real, maps.imag], axis=-1).reshape(len(maps), -1)
    return np.column_stack([dt * np.arange(len(maps)), pairs])


def write_run(file, name, maps, dt):
    """A run as QuantumDynamics.jl stores it."""
    with h5py.File(file, "a") as root:
        group = root.create_group(name)
        group["U0e"] = row_stacked(maps[1:]).T
        group["dt"] = dt
        group["time"] = dt * np.arange(len(maps))
