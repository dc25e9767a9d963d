"""The tests of no selection, no endogeneity, and the instruments' strength."""

from collections.abc import Sequence

import numpy as np

from selectivity.inference.core.hypothesis import HypothesisTest, wald
from selectivity.inference.core.result import Result
from selectivity.models.parts.classical.bivariate_probit import RHO
from selectivity.models.parts.independence import NO_SELECTION, independence_tests, zero_test
from selectivity.models.parts.instruments import first_stage_test, span
from selectivity.models.parts.latent.errors import PAIR, Errors
from selectivity.models.treatment.twostep import REGIME_LAMBDAS

_EXOGENEITY = "test of no endogeneity"


def twostep_tests(fit: Result) -> dict[str, HypothesisTest]:
    """On whichever correction terms the estimator has."""
    names = [term for equation, term in fit.params if equation == "error"]
    selection = [name for name in names if name.startswith("lambda_selection")]
    treatment = [n for n in names if n == RHO or (n.startswith("lambda") and n not in selection)]
    tests = {}
    if selection:
        tests["selection"] = zero_test(fit, NO_SELECTION, selection)
    if treatment:
        tests["exogeneity"] = zero_test(fit, _EXOGENEITY, treatment)
    if REGIME_LAMBDAS[0] in names:
        tests["equal_regimes"] = wald(
            fit,
            "Wald test of equal regimes",
            "each lambda_0 = its lambda_1",
            lambda params: np.diff([params["error", n] for n in REGIME_LAMBDAS], axis=0)[::2],
        )
    return tests


def likelihood_tests(fit: Result, errors: Errors) -> dict[str, HypothesisTest]:
    tests = {}
    if PAIR in errors.rhos:
        tests["selection"] = zero_test(fit, NO_SELECTION, errors.independence([PAIR])[0])
    pairs = [pair for pair in errors.rhos if pair[0] == "treatment"]
    return tests | independence_tests(fit, errors, pairs, "exogeneity", _EXOGENEITY)


def instrument_test(fit: Result, instruments: Sequence[str]) -> HypothesisTest:
    """That these terms of the treatment equation have no effect."""
    name, null = "Wald test of the instruments", "they don't move the treatment"
    if not instruments:
        return HypothesisTest(name, null, reason="the treatment equation has no term of its own.")
    keys, design = [("treatment", term) for term in instruments], fit.problem.designs["treatment"]
    if set(keys).isdisjoint(fit.infinite):
        return wald(fit, name, null, keys)
    # An infinite coefficient has no Wald test, but least squares has its F.
    included = span(design, [term for term in design.terms if term not in instruments])
    response = fit.problem.rows().equation("treatment").response
    return first_stage_test(
        response, design.response, included, design.basis, fit.problem.sample, fit=fit
    )
