"""The terms of an equation that hold a binary treatment."""

from selectivity.data.arrays import Array
from selectivity.inference.core.point import Rows


def treatment_terms(rows: Rows, equation: str) -> list[str]:
    """The terms of an equation that hold the treatment, alone or in an interaction."""
    name = rows.equation("treatment").response
    return [term for term, used in rows.sources(equation).items() if name in used]


def contrast(rows: Rows, equation: str) -> Array:
    """Those terms on each row if it were treated, less the same if it were not."""
    name, terms = rows.equation("treatment").response, rows.encoders[equation].terms
    places = [terms.index(term) for term in treatment_terms(rows, equation)]
    untreated, treated = (rows.setting({name: d}).matrix(equation)[:, places] for d in (0.0, 1.0))
    return treated - untreated
