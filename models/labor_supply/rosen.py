"""Rosen's (1976) tests of whether workers heed taxes, as in Mroz (1987, equation 7)."""

from selectivity.data.errors import OptionError
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.hypothesis import HypothesisTest, wald
from selectivity.inference.core.parameters import resolve
from selectivity.inference.core.result import POSTERIORS
from selectivity.inference.fit import Fit
from selectivity.models.labor_supply.model import LaborSupply


def rosen_tests(
    fit: Fit,
    income: str,
    *,
    net_of_tax: str = "log_net_of_tax",
    virtual_income: str = "virtual_income",
) -> dict[str, HypothesisTest]:
    """Two Wald tests on a `LaborSupply` fit whose wage is the log net wage.

        hours = a1 log net wage + a1* log(1 - rate) + a2 virtual income + a2* income + ...

    Args:
        fit: A fit of that equation.
        income: The term for the household's other income before tax.
        net_of_tax: The term for log(1 - marginal rate).
        virtual_income: The term for the intercept of the linearised budget.

    Returns:
        "heeds_taxes" tests a1* = a2* = 0, and "ignores_taxes" tests a1* = -a1 and a2 = 0.
    """
    if not (isinstance(fit, Fit) and isinstance(fit.model, LaborSupply)):
        raise OptionError("rosen_tests needs the fit of a LaborSupply model.")
    if fit.method in POSTERIORS:
        raise OptionError("Rosen's tests are Wald tests. Use the method 'twostep' or '2sls'.")
    result = result_of(fit)
    keys = [key for key in result.params if key[0] == "hours"]
    wage = (
        "hours",
        next(each.response for each in result.problem.equations if each.name == "wage"),
    )
    given = {"net_of_tax": net_of_tax, "virtual_income": virtual_income, "income": income}
    rate, virtual, gross = (
        resolve(name, keys, f"The hours equation (for {option}=)") for option, name in given.items()
    )
    if len({wage, rate, virtual, gross}) < 4:
        raise OptionError(
            "The net wage, net_of_tax=, virtual_income= and income= must be four different terms."
        )
    return {
        "heeds_taxes": wald(result, "Rosen's test", "only the net budget matters", [rate, gross]),
        "ignores_taxes": wald(
            result,
            "Rosen's test",
            "only the gross budget matters",
            lambda params: [params[wage] + params[rate], params[virtual]],
        ),
    }
