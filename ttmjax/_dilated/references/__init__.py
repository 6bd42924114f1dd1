"""Reference states of the environment."""
