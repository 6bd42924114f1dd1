"""The correlated projector: a run reduced to the span of its own joint states, with a bound."""
