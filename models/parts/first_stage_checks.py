"""Whether first stages are strong, and hold all that they should."""

from contextlib import suppress

from selectivity.data.arrays import Array, beside
from selectivity.data.errors import EstimationError, quoted
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.result import Result
from selectivity.models.parts.first_stages import FirstStages, instrument_blocks
from selectivity.models.parts.instruments import conditional_tests, first_stage_test, span
from selectivity.models.parts.latent.control import SIDES
from selectivity.models.parts.special.mills import inverse_mills

# The p-value below which a regressor that a first stage leaves out is taken to belong in it.
_OMITTED = 0.01


def is_2sls(fit: Result) -> bool:
    return fit.options.get("second_step") == "2sls" or bool(fit.options.get("by_period"))


def _mills(first: FirstStages) -> Array:
    return inverse_mills(first.reduced_probit.indices["selection"])


def first_stage_tests(first: FirstStages, fit: Result) -> dict[str, HypothesisTest]:
    """Each variable's F, conditional on the other endogenous regressors of its equation.

    A variable in both equations is tested in the one that asks more of its instruments, or if
    neither plainly does, in the one where the F is smaller.
    """
    sample, tests = first.sample, {}
    if is_2sls(fit):
        # 2SLS instruments each square and interaction too.
        outcome, (exogenous, excluded) = sample.designs["outcome"], instrument_blocks(first)
        terms = [term for term in outcome.terms if term not in first.exogenous("outcome")]
        columns = dict(zip(terms, outcome.columns(terms).T, strict=True))
        included = beside(exogenous, _mills(first))
        return conditional_tests(columns, included, excluded, sample, outcome.rows, fit)

    def test(name: str, side: str) -> HypothesisTest:
        inside = first.inside(side)
        designs = [sample.designs[each] for each in inside]
        kept = [[t for t in d.terms if t not in first.instruments[side, d.name]] for d in designs]
        included = beside(*map(span, designs, kept))
        instruments = beside(*(design.basis for design in designs))
        others = [sample.designs[each].response for each in inside if each != name]
        variable = sample.designs[name].response
        return first_stage_test(
            name, variable, included, instruments, sample, others=others, fit=fit
        )

    def harder(name: str, side: str, other: str) -> bool:
        fewer = set(first.instruments[side, name]) <= set(first.instruments[other, name])
        return fewer and set(first.inside(side)) >= set(first.inside(other))

    for name in first.names:
        sides = [side for side in SIDES if name in first.inside(side)]
        hardest = [side for side in sides if all(harder(name, side, other) for other in sides)]
        found = [test(name, side) for side in hardest[:1] or sides]
        tests[name] = min(found, key=lambda each: each.statistic)
    return tests


def omission_doubts(first: FirstStages, fit: Result) -> list[str]:
    """Warn when a first stage leaves out an exogenous variable of the model that moves it.

    The residual then holds that variable, and is no longer the error that the control function
    needs. Leaving out one whose coefficient is zero does no harm, so the data decides.
    """
    sample, doubts = first.sample, []
    outcome = sample.designs["outcome"]
    for design in first.designs:
        omitted: dict[str, list[str]] = {}
        for other in sample.designs.values():
            seen = [term for terms in omitted.values() for term in terms]
            exogenous = [term for term in first.exogenous(other.name) if term not in seen]
            if set(exogenous) - set(design.terms):
                omitted[other.name] = [t for t in other.outside(design) if t in exogenous]
        # Regressors of the outcome alone are known on the selected rows only. There the first
        # stage's error has a mean, in proportion to the inverse Mills ratio.
        own = {"outcome": omitted.pop("outcome", [])}
        for group, rows in [(omitted, None), (own, outcome.rows)]:
            terms = [term for each in group.values() for term in each]
            if not terms:
                continue
            with suppress(EstimationError):
                included = design.basis if rows is None else beside(design.basis, _mills(first))
                shared = {
                    name: [t for t in sample.designs[name].terms if t in each or t in design.terms]
                    for name, each in group.items()
                }
                columns = beside(*(span(sample.designs[n], each) for n, each in shared.items()))
                test = first_stage_test(
                    design.name, design.response, included, columns, sample, rows=rows, fit=fit
                )
                doubts += omission_doubt(design.name, terms, test)
    return doubts


def omission_doubt(name: str, terms: list[str], test: HypothesisTest) -> list[str]:
    if not test.pvalue < _OMITTED:
        return []
    return [
        f"The first stage of {name!r} leaves out {quoted(terms)}, which the model takes as exogenous "
        f"and the data says belong there (F = {test.statistic:.2f}, p < {_OMITTED}). That makes the "
        "estimates inconsistent. Add them to that first stage; but if one was computed from "
        f"{name!r}, let the formula compute it instead."
    ]
