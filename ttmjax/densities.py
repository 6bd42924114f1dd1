"""Spectral densities J(ω) for a `Bath`, in QuTiP's conventions.

Every parameter may be traced. Call a density for its values, and add two for their sum.
"""

from ._dilated.spectral.densities import DrudeLorentz, Lorentzian, Ohmic, Table, Underdamped

__all__ = ["DrudeLorentz", "Lorentzian", "Ohmic", "Table", "Underdamped"]
