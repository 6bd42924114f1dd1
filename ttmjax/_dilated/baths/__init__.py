"""Thermal baths: spectral densities, and the fit of their correlation functions by exponents."""
