"""Factors that turn laboratory units into rad/ps and ps, in which ħ and k_B are 1.

Multiply to convert, as in `100 * INVERSE_CM`, and divide to convert back.

>>> from ttmjax.units import INVERSE_CM, KELVIN, MEV
>>> round(MEV / INVERSE_CM, 4), round(300 * KELVIN / MEV, 2)
(8.0655, 25.85)
"""

from scipy import constants

__all__ = ["EV", "FS", "INVERSE_CM", "KELVIN", "MEV", "NS", "THZ"]

_JOULE = constants.pico / constants.hbar

INVERSE_CM: float = _JOULE * constants.h * constants.c / constants.centi
"""A wavenumber of 1 cm⁻¹, in rad/ps."""
EV: float = _JOULE * constants.electron_volt
"""An energy of 1 eV, in rad/ps."""
MEV: float = constants.milli * EV
"""An energy of 1 meV, in rad/ps."""
KELVIN: float = _JOULE * constants.Boltzmann
"""A temperature of 1 K, in rad/ps."""
THZ: float = 2 * constants.pi
"""An ordinary frequency of 1 THz, in rad/ps."""
FS: float = constants.femto / constants.pico
"""A time of 1 fs, in ps."""
NS: float = constants.nano / constants.pico
"""A time of 1 ns, in ps."""
