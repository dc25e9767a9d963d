"""The designs and parameters of the Tobit likelihoods, which need the non-workers' regressors."""

from dataclasses import replace

import numpy as np

from selectivity.data.design import Design
from selectivity.data.errors import DataError
from selectivity.data.sample import Sample
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.core.point import Rows
from selectivity.inference.core.prior import Prior
from selectivity.inference.core.problem import Problem


def _on_all_rows(design: Design, rows: Rows, sample: Sample, without: str = "") -> Design:
    """A workers' design extended to the non-workers, whose offers and desired hours matter."""
    kept = [position for position, term in enumerate(design.terms) if term != without]
    matrix = np.array(rows.matrix(design.name)[:, kept], order="F")
    if lacking := int(np.isnan(matrix).any(axis=1).sum()):
        raise DataError(
            f"The regressors of the {design.name} equation are missing for {lacking:,} "
            "non-workers, whom the Tobit likelihood needs. Fill them in, or drop those rows."
        )
    terms, everyone = [design.terms[k] for k in kept], np.ones(len(sample), dtype=bool)
    built = Design.build(design.name, terms, matrix, everyone, sample.weights, design.response)
    return replace(built, origin=design.origin, unit=design.unit)


def tobit_designs(problem: Problem) -> tuple[dict[str, Design], Scalar]:
    """The wage's coefficient multiplies the wage's index, so it is a scalar beside the designs."""
    sample, term = problem.sample, problem.rows().equation("wage").response
    rows = problem.rows().setting({term: 0.0})
    wage = _on_all_rows(sample.designs["wage"], rows, sample)
    hours = _on_all_rows(sample.designs["hours"], rows, sample, without=term)
    # Desired hours run below zero, so they spread more widely than those of workers.
    unit = float(np.hypot(hours.origin, hours.unit))
    # Without the wage among its columns, the intercept also carries -a1 times the mean log wage.
    level = unit * float(np.hypot(1.0, wage.origin / wage.unit))
    designs = {"hours": replace(hours, unit=unit, level_unit=level), "wage": wage}
    size = unit / wage.unit
    prior, wide = Prior("StudentT", nu=3, sigma=0.4 * size), Prior("Normal", sigma=2.5 * size)
    return designs, Scalar(term, size, "hours", prior, wide=wide, mean=wage.origin)
