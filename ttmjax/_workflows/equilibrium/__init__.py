"""The joint limit of a model, and correlation functions and spectra from any joint state."""
