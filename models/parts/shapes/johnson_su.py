"""Johnson's (1949) unbounded shape: score = tail asinh(r) - skew.

A positive skew leans right. Its tails are heavier than the normal's, which it nears as `tail` grows.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.shapes.base import Shape, Values
from selectivity.models.parts.special.functions import functions_for

_RUNAWAY = (
    "The likelihood keeps rising toward a limit of the Johnson SU shape. If the error's tails "
    "aren't heavy, use errors='sinh_arcsinh'. No shape suits an outcome that is heaped on a value: "
    "fit the series, or the normal two-step."
)


@dataclass(frozen=True)
class JohnsonSU(Shape):
    terms: ClassVar = {
        "skew": Scalar("skew", 0.5, prior=Prior("Normal", sigma=1.5), runaway=_RUNAWAY),
        "tail": Scalar(
            "tail", prior=Prior("LogNormal", mu=0.7, sigma=0.6), runaway=_RUNAWAY, bounds="positive"
        ),
    }
    start: ClassVar = {"skew": 0.0, "tail": 2.0}

    def to_score(self, raw: Any, values: Values) -> tuple[Any, Any]:
        xp, tail = functions_for(raw), values["tail"]
        return tail * xp.arcsinh(raw) - values["skew"], xp.log(tail) - 0.5 * xp.log1p(raw**2)

    def from_score(self, score: Array, values: Values) -> Array:
        return np.sinh((score + values["skew"]) / values["tail"])

    def moments(self, values: Values) -> tuple[Any, Any]:
        xp = functions_for(*values.values())
        excess, lean = xp.expm1(1 / values["tail"] ** 2), values["skew"] / values["tail"]
        variance = excess * ((1 + excess) * xp.cosh(2 * lean) + 1) / 2
        return xp.sqrt(1 + excess) * xp.sinh(lean), xp.sqrt(variance)
