"""Tests that some equations' errors are unrelated: no selection, or no endogeneity."""

from collections.abc import Sequence

from selectivity.inference.checks.likelihood_ratio import likelihood_ratio
from selectivity.inference.core.hypothesis import HypothesisTest, wald
from selectivity.inference.core.result import Result
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.gaussian import Pair

NO_SELECTION = "test of no selection"


def zero_test(fit: Result, title: str, names: Sequence[str], null: str = "") -> HypothesisTest:
    """The Wald test that these parameters of the errors are all zero."""
    return wald(
        fit, f"Wald {title}", null or " = ".join([*names, "0"]), [("error", n) for n in names]
    )


def lambda_test(fit: Result) -> HypothesisTest:
    """A two-step's test of no selection: its Mills ratio, or every period's, has no slope."""
    slopes = [term for each, term in fit.params if each == "error" and "lambda" in term]
    null = "every lambda = 0" if fit.options.get("by_period") else ""
    return zero_test(fit, NO_SELECTION, slopes, null)


def independence_tests(
    fit: Result,
    errors: Errors,
    pairs: Sequence[Pair],
    key: str = "selection",
    title: str = NO_SELECTION,
) -> dict[str, HypothesisTest]:
    """For a MAP fit, the Wald test under `key` and the likelihood ratio under `key`_lr."""
    names, held = errors.independence(pairs)
    test = zero_test(fit, title, names)
    return {key: test, f"{key}_lr": likelihood_ratio(fit, f"LR {title}", test.null, held)}
