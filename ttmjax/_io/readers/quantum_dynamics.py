"""The HDF5 output of QuantumDynamics.jl."""

import re
from typing import TYPE_CHECKING

import numpy as np

from ..._core.errors import TTMError, warn
from ..hdf5 import Reader
from .contents import Contents
from .unfinished import physical_maps

if TYPE_CHECKING:
    from h5py import Group


def find_runs(reader: Reader) -> list[str]:
    parents = [link.rpartition("/") for link in reader.links()]
    return [parent or "/" for parent, _, name in parents if name == "U0e"]


def _simulated(reader: Reader, group: "Group", length: int) -> int:
    """How many maps precede those that the program extrapolated with its own tensors."""
    if "T0e" not in list(group):
        stated = re.search(r"/rmax=([1-9]\d{0,8})(/|$)", group.name)
        return int(stated[1]) if stated else length
    tensors = reader.array(group, "T0e").T
    if tensors.ndim != 3 or not tensors.any():
        return length
    # Tensors that were padded, or taken from the extended maps, drop at once to rounding.
    sizes = np.abs(tensors).max(axis=(1, 2))
    count = 1 + np.flatnonzero(~(sizes < 1e-13)).max(initial=0)
    return int(count) if count > 1 and sizes[count - 1] > 1e-9 else len(tensors)


def read_quantum_dynamics(reader: Reader, run: str) -> Contents:
    """The maps `U0e` of one run: row-stacked, from one step on, and with Julia's axis order."""
    group = reader.root[run]
    matrices = reader.array(group, "U0e").T
    side = matrices.shape[-1] if matrices.ndim == 3 else 0
    if not side or matrices.shape[1] != side or round(side**0.5) ** 2 != side:
        raise TTMError(
            f"`U0e` has shape {matrices.T.shape} in h5py, where QuantumDynamics.jl writes "
            "(d², d², steps). Pass the array to Maps.from_superoperators instead."
        )
    finished, simulated = physical_maps(matrices), _simulated(reader, group, len(matrices))
    if finished == 0:
        raise TTMError(
            "`U0e` begins with zeros or uninitialised memory, and not with a map: the run has "
            "not stored its first step. Run it again."
        )
    if simulated < len(matrices) and simulated <= finished:
        warn(
            f"Only the first {simulated} of the run's {len(matrices)} maps were simulated, and "
            "only those are read. QuantumDynamics.jl extrapolates the rest with its own transfer "
            "tensors, which would hide their error."
        )
    elif finished < len(matrices):
        warn(
            f"The run is unfinished or broke down: only the first {finished} of its "
            f"{len(matrices)} maps are filled in, and only those are read."
        )
    matrices = matrices[: min(finished, simulated)]
    names = list(group)
    if "dt" in names or "time" not in names:
        dt = reader.array(group, "dt").squeeze() if "dt" in names else None
        # One leading identity is dropped later, and it must not be a map that happens to equal it.
        steps = np.concatenate([np.eye(side)[None], matrices])
        return Contents(steps, stacking="row", ordered=True, dt=dt)
    times = reader.array(group, "time").ravel()[: len(matrices) + 1]
    return Contents(matrices, times, stacking="row", ordered=True)
