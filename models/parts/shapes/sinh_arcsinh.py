"""Jones and Pewsey's (2009) shape: score = sinh(tail asinh(r) - skew).

It is the normal at skew 0 and tail 1. A positive skew leans right, and a tail under 1 is heavy.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.shapes.base import Shape, Values
from selectivity.models.parts.special.functions import functions_for, symbolic
from selectivity.models.parts.special.sinh_arcsinh import mean_cosh

_RUNAWAY = (
    "The likelihood keeps rising as the error's shape runs off. A left side that is bounded, or "
    "piled on a few values, does that. Model its log if it is positive, or fit the series."
)


def _mean_cosh(power: Any) -> Any:
    """E cosh(power asinh(score))."""
    if symbolic(power):
        from selectivity.models.parts.special.sinh_arcsinh_ops import mean_cosh_op

        return mean_cosh_op(power)
    return mean_cosh(power)


@dataclass(frozen=True)
class SinhArcsinh(Shape):
    terms: ClassVar = {
        "skew": Scalar("skew", 0.3, prior=Prior("Normal", sigma=0.75), runaway=_RUNAWAY),
        "tail": Scalar(
            "tail", prior=Prior("LogNormal", sigma=0.5), runaway=_RUNAWAY, bounds="positive"
        ),
    }
    start: ClassVar = {"skew": 0.0, "tail": 1.0}

    def to_score(self, raw: Any, values: Values) -> tuple[Any, Any]:
        xp, tail = functions_for(raw), values["tail"]
        score = xp.sinh(tail * xp.arcsinh(raw) - values["skew"])
        return score, xp.log(tail) + 0.5 * xp.log((1 + score**2) / (1 + raw**2))

    def from_score(self, score: Array, values: Values) -> Array:
        return np.sinh((np.arcsinh(score) + values["skew"]) / values["tail"])

    def moments(self, values: Values) -> tuple[Any, Any]:
        xp, power = functions_for(*values.values()), 1 / values["tail"]
        mean = xp.sinh(power * values["skew"]) * _mean_cosh(power)
        square = (xp.cosh(2 * power * values["skew"]) * _mean_cosh(2 * power) - 1) / 2
        return mean, xp.sqrt(square - mean**2)
