"""The HDF5 output of QuantumDynamics.jl."""

import warnings

import numpy as np

from ..._core.errors import TTMError
from ..hdf5 import Reader
from .contents import Contents, choose_run


def read_quantum_dynamics(reader: Reader, run: int | str | None) -> Contents:
    """The maps `U0e` of one run: row-stacked, from one step on, and with Julia's axis order."""
    links: list[str] = []
    reader.root.visit_links(links.append)  # enters neither soft nor external links
    parents = [link.rpartition("/") for link in links if isinstance(link, str)]
    runs = [parent or "/" for parent, _, name in parents if name == "U0e"]
    if not runs:
        raise TTMError(
            "this HDF5 file was not written by ttmjax.save, and has no QuantumDynamics.jl maps "
            "(a dataset `U0e`; links are not followed). Read the array with h5py and pass it to "
            "Maps.from_superoperators."
        )
    group = reader.root[choose_run(runs, run)]
    matrices = reader.array(group, "U0e").T
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2]:
        raise TTMError(
            f"`U0e` has shape {matrices.T.shape} in h5py, where QuantumDynamics.jl writes "
            "(d², d², steps). Pass the array to Maps.from_superoperators instead."
        )
    # The program fills the dataset with zeros first, and then step by step with maps.
    finished = 1 + np.flatnonzero(matrices.any(axis=(1, 2))).max(initial=-1)
    if finished == 0:
        raise TTMError("`U0e` holds only zeros: the run has not finished a step. Run it again.")
    if finished < len(matrices):
        warnings.warn(
            f"The run is unfinished: only the first {finished} of its {len(matrices)} maps are "
            "filled in, and only those are read.",
            stacklevel=4,
        )
    # One leading identity is dropped later, and it must not be a map that happens to equal it.
    steps = np.concatenate([np.eye(matrices.shape[1])[None], matrices[:finished]])
    names = list(group)
    if "dt" in names or "time" not in names:
        dt = reader.array(group, "dt").squeeze() if "dt" in names else None
        return Contents(steps, stacking="row", ordered=True, dt=dt)
    times = reader.array(group, "time").ravel()[: finished + 1]
    return Contents(matrices[:finished], times, stacking="row", ordered=True)
