"""The interface of a joint process, and the integrator. Nothing here knows a model."""
