"""From a model to its long-time dynamics."""
