"""The tests and doubts that go with a series fit."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from selectivity.data.errors import EstimationError, quoted
from selectivity.inference.core.hypothesis import HypothesisTest, wald
from selectivity.inference.core.result import Result
from selectivity.inference.fitting import fit_problem
from selectivity.models.parts.independence import NO_SELECTION, zero_test
from selectivity.models.parts.instruments import WEAK

_TESTED_ORDER = 2


def series_tests(fit: Result) -> dict[str, HypothesisTest]:
    """No selection, and with first stages exogeneity: the polynomial's terms that carry each."""
    fit, where = _at_fixed_order(fit)
    terms = [term for equation, term in fit.params if equation == "error"]
    mills = [term for term in terms if term.startswith("mills")]
    controls = [term for term in terms if term.startswith("psi") or "resid" in term]
    given = ", given the first-stage errors" if controls else ""
    tests = {
        "selection": zero_test(fit, NO_SELECTION, mills, f"every mills term = 0{where}{given}")
    }
    if controls:
        null = f"every psi and resid term = 0{where}"
        tests["exogeneity"] = zero_test(fit, "test of exogeneity", controls, null)
    return tests


def _at_fixed_order(fit: Result) -> tuple[Result, str]:
    """Cross-validation keeps the terms that look significant, so a test of those rejects too often.

    Under the null every order is right, and one that is fixed beforehand keeps the test's size.
    """
    if "order" not in fit.options:
        with suppress(EstimationError):
            fixed = fit_problem(fit.problem, "series", order=_TESTED_ORDER, cluster=fit.cluster)
            return fixed, f" at order {_TESTED_ORDER}"
    return fit, ""


def series_doubts(fit: Result, endogenous: Sequence[str] = ()) -> list[str]:
    """Warn when the exclusion restriction, on which all the slopes rest, is nominal or weak."""
    designs, encoders = fit.problem.designs, fit.problem.encoders
    terms = designs["selection"].outside(designs["outcome"])
    own = {*encoders["outcome"].variables, *endogenous}
    sources = encoders["selection"].sources
    if terms and not endogenous and all(own.issuperset(sources[term]) for term in terms):
        return [
            f"The only terms excluded from the outcome equation, {quoted(terms)}, are functions of "
            "its own regressors, so the series rests on that equation's functional form. Add a "
            "variable that moves only the selection."
        ]
    keys = [("selection", term) for term in terms]
    test = wald(fit, "", "", keys) if keys else None
    strength = np.nan if test is None or test.reason else test.statistic / test.df
    if not strength < WEAK:
        return []
    return [
        f"The exclusion restriction is weak: in the probit, the F statistic of {quoted(terms)} is "
        f"{strength:.2f}, below {WEAK:.0f}. The series has nothing else to go on, so its slopes "
        "lean toward those that ignore selection, and their intervals are unreliable. Find a "
        "variable that moves the selection more, or drop those that add little."
    ]
