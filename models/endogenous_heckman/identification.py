"""Whether the formulas and the data identify the model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from selectivity.data import formulas
from selectivity.data.arrays import beside
from selectivity.data.encoding import term_variables
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, quoted
from selectivity.models.parts.classical.steps import indices_of
from selectivity.models.parts.first_stages import FirstStages
from selectivity.models.parts.instruments import beyond
from selectivity.models.parts.latent.control import SIDES, ControlErrors


def _binary(name: str) -> DataError:
    return DataError(
        f"{name!r} takes only two values, but this model's endogenous regressors are continuous. "
        "For a binary one use EndogenousTreatment."
    )


def check_formulas(
    equations: Sequence[Equation], errors: ControlErrors, frame: pd.DataFrame
) -> None:
    """What can be refused before any design is built."""
    terms = errors.terms
    if repeated := {term for term in terms if terms.count(term) > 1}:
        raise DataError(
            f"Two parameters would be named {quoted(repeated)}. Rename an endogenous variable."
        )
    for each in equations:
        if not each.endogenous:
            continue
        used = term_variables(formulas.terms(each.parsed.right, each.role, errors.names))
        if others := [name for name in errors.names if name in used and name != each.name]:
            raise DataError(
                f"The first stage of {each.name!r} has the endogenous regressor {quoted(others)}. "
                "A first stage is a reduced form: put that regressor's instruments in its place."
            )
        column = frame.get(each.name)
        # Numbers are checked later, on the rows in use.
        coded = isinstance(column, pd.Series) and column.dtype.kind not in "fiu"
        if coded and column.nunique() == 2:
            raise _binary(each.name)


def check_sample(first: FirstStages) -> list[str]:
    """The order and rank conditions, as errors, and the exclusion restriction, as a doubt."""
    for design in first.designs:
        values = design.response
        if np.all((values == values.min()) | (values == values.max())):
            raise _binary(design.name)
        if not any(design.name in first.inside(side) for side in SIDES):
            raise DataError(
                f"{design.name!r} has a first stage, but is a regressor in neither the outcome nor "
                "the selection formula. Add it to one: a formula lists endogenous regressors too."
            )
    for (side, name), terms in first.instruments.items():
        if not terms:
            raise DataError(
                f"There is no instrument for {name!r}: every term of its first stage is also in "
                f"the {side} equation. Add a variable that moves {name!r} and is not in that formula."
            )
    designs, weights = first.sample.designs, first.sample.weights
    residuals = first.residuals(indices_of(first.steps))
    for name, share in zip(first.names, weights @ residuals**2 / weights.sum(), strict=True):
        if share < 1e-12:
            raise DataError(
                f"The first stage of {name!r} fits it exactly, so it has no error to be "
                "endogenous through. Remove the terms that it is computed from."
            )
    for side in SIDES:
        inside, design = first.inside(side), designs[side]
        terms = list(dict.fromkeys(t for name in inside for t in first.instruments[side, name]))
        if len(terms) < len(inside):
            raise DataError(
                f"The {side} equation has {len(inside)} endogenous regressors, {quoted(inside)}, "
                f"but only the instrument {quoted(terms)}. It needs one for each: add instruments."
            )
        if beyond(design.basis, residuals, weights * design.rows).shape[1] < len(first.names):
            raise DataError(
                f"The rank condition fails in the {side} equation: its regressors are collinear "
                f"with the first-stage residuals of {quoted(first.names)}. Give each endogenous "
                "regressor an instrument that moves it apart from the others."
            )
    outcome = designs["outcome"]
    controls = beside(outcome.basis, residuals)
    if beyond(controls, designs["selection"].basis, weights * outcome.rows).shape[1]:
        return []
    return [
        "There is no exclusion restriction: once the instruments have served the endogenous "
        "regressors, no variable is left that moves selection and not the outcome. The estimates "
        "then rest on normality alone, and are fragile. Add a variable that moves only the selection."
    ]
