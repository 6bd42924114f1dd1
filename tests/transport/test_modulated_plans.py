"""A modulated coupling under a plan that was made for constant ones."""

import numpy as np
import pytest
from plain import X, Z

import ttmjax as tj


@pytest.mark.parametrize(
    ("method", "count"), [("hierarchy", 2), pytest.param("compressed", 1, marks=pytest.mark.slow)]
)
def test_a_plan_that_would_drop_a_modulation_is_refused(method, count):
    baths = lambda coupling: [tj.Bath.from_exponents(coupling, [0.01], [1.0])] * count
    run = [1, 0], tj.Grid(0.5, period=4), 2
    plan = tj.solve(tj.Model(X, baths=baths(Z), bath_method=method), *run, tol=1e-2).plan
    with pytest.raises(tj.TTMError, match=r"cannot follow the modulation of `baths\[0\]`"):
        tj.solve(tj.Model(X, baths=baths((Z, tj.Cosine(1.0, np.pi)))), *run, plan=plan)
