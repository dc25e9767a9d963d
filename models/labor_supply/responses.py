"""What a labour-supply fit implies: predictions, simulated data and effects."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, OptionError, quoted, suggestion, warn
from selectivity.data.frames import clean, find
from selectivity.inference.core.average import Average
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Sides
from selectivity.models.labor_supply.likelihood import reduced_sd
from selectivity.models.parts.latent.conditional import Given
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.selection import Predictions
from selectivity.models.parts.special.mills import inverse_mills

# In thousands: the husband's 2,000 hours at $7, and $1,000 of non-labour income.
TABLE_I_INCOME = 15.0
INCOME_COLUMNS = ("virtual_income", "nwifeinc")


def _wage_slope(at: Point) -> Any:
    """The coefficient of the log wage, which must enter hours as itself alone."""
    wage = at.rows.equation("wage").response
    sources = at.rows.sources("hours")
    if others := [term for term, used in sources.items() if wage in used and term != wage]:
        raise OptionError(
            f"This averages over wage offers, so hours must be linear in {wage!r}, without "
            f"{quoted(others)}. Use kind='linear'."
        )
    return at["hours", wage]


def _desired(at: Point) -> Array:
    """Equation (3): mean desired hours over the wages that a woman might be offered."""
    return at.given({"wage": 0.0}).index("hours") + _wage_slope(at) * at.index("wage")


def _spread(at: Point) -> Any:
    return reduced_sd(_wage_slope(at), at["sigma"], at["sigma_wage"], at["rho_wage_hours"])


def predictions(kind: str, errors: Errors) -> Predictions:
    """All but the first take the wage to be a draw from the offers, so they cover non-workers."""

    def margin(at: Point) -> Array:
        return at.index("selection") if kind == "generalized" else _desired(at) / _spread(at)

    def selected(at: Point) -> Array:
        if kind != "generalized":
            return _desired(at) + _spread(at) * inverse_mills(margin(at))
        e, u = (errors.error_given(at, ("selection", name), 1.0) for name in ("hours", "wage"))
        return _desired(at) + e + _wage_slope(at) * u

    kinds: Predictions = {
        "linear": lambda at: at.index("hours"),
        "wage": lambda at: at.index("wage"),
        "desired": _desired,
        "selected": selected,
    }
    if kind == "conditional":
        return kinds
    return kinds | {
        "probability": lambda at: special.ndtr(margin(at)),
        "expected": lambda at: special.ndtr(margin(at)) * selected(at),
    }


def given_the_wage(errors: Errors, kinds: Predictions) -> Predictions:
    """The shared conditional `kinds`. Under the Tobit, it is desired hours that select."""
    mean = kinds["linear"]
    if "selected" in kinds:
        return kinds | {"desired": mean}

    def spread(at: Point) -> Any:
        return Given(errors, at, ["wage"]).law.sd["hours"]

    def selected(at: Point) -> Array:
        return mean(at) + spread(at) * inverse_mills(mean(at) / spread(at))

    def chance(at: Point) -> Array:
        return special.ndtr(mean(at) / spread(at))

    own = {
        "selected": selected,
        "probability": chance,
        "expected": lambda at: chance(at) * selected(at),
    }
    return kinds | {"desired": mean} | own


def simulate_workers(errors: Errors, at: Point, rng: np.random.Generator) -> Sides:
    """Redraw the reduced-form error from its truncated law, and move u along its regression on it."""
    u, e = errors.draw(at, rng)
    slope, spread, desired = _wage_slope(at), _spread(at), _desired(at)
    log_tail = special.log_ndtr(desired / spread) - rng.standard_exponential(len(at))
    reduced = -spread * special.ndtri_exp(log_tail)
    shared = at["sigma_wage"] * (at["rho_wage_hours"] * at["sigma"] + slope * at["sigma_wage"])
    wage = at.index("wage") + u + shared / spread**2 * (reduced - e - slope * u)
    return {"wage": wage, "hours": desired + reduced}


def _number(option: str, value: Any, positive: bool = True) -> float:
    real = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    if not real or (positive and value <= 0):
        raise OptionError(f"{option}={value!r} must be a {'positive ' if positive else ''}number.")
    return float(value)


def _income_column(at: Point, name: str | None) -> str | None:
    variables = at.rows.encoders["hours"].variables
    if name is None:
        return next((each for each in INCOME_COLUMNS if each in variables), None)
    if name not in variables:
        raise OptionError(
            f"income_column={name!r} is not in the hours formula. {suggestion(name, variables)}"
        )
    return name


def _column(at: Point, name: str) -> pd.Series:
    """A column for checking units. Effects need no rows, so it is empty if there are none."""
    try:
        return clean(find(at.rows.frame, name, "effects")).dropna()
    except DataError:
        return pd.Series(dtype=float)


def _mean_slopes(
    at: Point, weights: Array, point: Mapping[str, float], column: str, *factors: float
) -> list[Any]:
    """Multiples of hours' derivative in one column at `point`, averaged over any other regressors."""
    encoder = at.rows.encoders["hours"]
    if [term for term, used in at.rows.sources("hours").items() if column in used] == [column]:
        return [each * at["hours", column] for each in factors]
    step = 1e-4 * max(abs(point[column]), 1.0)
    up, down = (
        at.rows.setting({**point, column: point[column] + move}).matrix("hours")
        for move in (step, -step)
    )
    slopes = (up - down) @ [at["hours", term] for term in encoder.terms] / (2 * step)
    return [Average.of(each * slopes, weights, among=~np.isnan(slopes)) for each in factors]


def effects(
    at: Point, weights: Array, wage: Any, hours: Any, income: Any, income_column: str | None
) -> dict[str, Any]:
    """Uncompensated responses of a worker with this wage, hours and other income."""
    if at.rows.equation("hours").parsed.computed:
        raise OptionError(
            f"Effects are in hours, but the left side is {at.rows.equation('hours').response}. "
            "Model hours themselves, or use fit.margins()."
        )
    wage, hours = _number("wage", wage), _number("hours", hours)
    log_wage, column = at.rows.equation("wage").response, _income_column(at, income_column)
    point = {log_wage: float(np.log(wage))}
    if not re.search("^l|log|ln", log_wage, re.IGNORECASE) and _column(at, log_wage).min() > 0:
        warn(f"These effects take {log_wage!r} to be a log wage. If it isn't, use fit.margins().")
    if column is not None:
        point[column] = _number("income", income, positive=False)
        typical = _column(at, column).abs().mean()
        if income == TABLE_I_INCOME and typical > 50 * income:
            raise OptionError(
                f"income=15 is in thousands, but {column!r} averages {typical:,.0f}. Pass income= "
                "in its units; Mroz's point is income=15000."
            )
    elif income != TABLE_I_INCOME:
        raise OptionError("income= needs income_column=, the hours formula's income variable.")
    if (most := _column(at, at.rows.equation("hours").response).max()) < hours:
        warn(
            f"The elasticities are at hours={hours:g}, and the data's hours end at {most:g}. Pass "
            "hours= in its units."
        )
    effect, elasticity = _mean_slopes(at, weights, point, log_wage, 1 / wage, 1 / hours)
    result = {"wage_effect": effect, "wage_elasticity": elasticity}
    if column is None:
        return result
    effect, elasticity = _mean_slopes(at, weights, point, column, 1.0, point[column] / hours)
    return result | {"income_effect": effect, "income_elasticity": elasticity}
