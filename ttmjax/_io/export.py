"""Solutions as tables and pictures, for the command line."""

from pathlib import Path
from typing import TextIO

import numpy as np

from .._core.errors import TTMError, import_extra
from .._operational.propagation.solution import Solution
from .paths import replacing
from .storage import save

_TABLES = (".csv",)
_HDF5 = (".h5", ".hdf5")
_PICTURES = (".png", ".pdf", ".svg")
SUFFIXES = _TABLES + _HDF5 + _PICTURES


def require_output(output: Path) -> None:
    """Refuse, before the work is done, a format that cannot be written."""
    if output.suffix.lower() not in SUFFIXES:
        raise TTMError(f"{output}: the name fixes the format. End it in {', '.join(SUFFIXES)}.")
    if output.suffix.lower() in _PICTURES:
        import_extra("matplotlib", "plot")


def write_csv(stream: TextIO, solution: Solution) -> None:
    """The time, then the real and imaginary part of each element of the state, row by row."""
    states = np.ascontiguousarray(solution.states, complex)
    elements = np.ndindex(states.shape[1:])
    names = [f"{part}_rho_{i}_{j}" for i, j in elements for part in ("re", "im")]
    table = np.column_stack([solution.times, states.reshape(len(states), -1).view(float)])
    np.savetxt(stream, table, "%s", ",", header=",".join(["time", *names]), comments="")


def export(output: Path, solution: Solution) -> None:
    suffix = output.suffix.lower()
    if suffix in _HDF5:
        save(output, solution)
        return
    with replacing(output) as temporary:
        if suffix in _TABLES:
            with temporary.open("w") as stream:
                write_csv(stream, solution)
        else:
            from ..plot import dynamics

            # A bare figure needs no display, unlike pyplot's.
            figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
            dynamics(solution, figure.subplots())
            figure.savefig(temporary, format=suffix[1:], dpi=150)
