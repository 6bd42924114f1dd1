"""What describes the noise of a bath: spectral densities, and sums of exponentials."""
