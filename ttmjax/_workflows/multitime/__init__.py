"""Operations on the system in the middle of a run: correlations at many times, and 2D spectra."""
