"""A flexible shape: score = g(r), for a rising spline g.

Each parameter is the log of g's slope at a knot, from left to right. All zeros give the normal, and a
negative value stretches that part of the distribution out. The slope at the middle knot is one,
which sets the scale of r.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.shapes.base import Shape, Values
from selectivity.models.parts.special import spline
from selectivity.models.parts.special.functions import functions_for, symbolic

_RUNAWAY = (
    "The likelihood keeps rising as a slope of the error's spline runs off: some part of the "
    "distribution has too few rows, or a heap. For few rows use errors='sinh_arcsinh', or 'nuts', "
    "whose priors hold it. No shape suits a heap: fit the series, or the normal two-step."
)
_NAMES = [f"spline_{k}" for k in range(1, len(spline.KNOTS) - 2)]
# Few rows reach the outermost knots, so their slopes carry on the trend of their neighbours'.
_OUTERMOST = 1.75


def _slopes(values: Values) -> list[Any]:
    logs = [values[name] for name in _NAMES]
    logs = [_OUTERMOST * logs[0], *logs, _OUTERMOST * logs[-1]]
    slopes = [functions_for(each).exp(each) for each in logs]
    slopes.insert(len(slopes) // 2, 1.0)
    return slopes


@dataclass(frozen=True)
class Spline(Shape):
    terms: ClassVar = {
        name: Scalar(name, 0.5, prior=Prior("Normal", sigma=0.75), runaway=_RUNAWAY)
        for name in _NAMES
    }
    start: ClassVar = dict.fromkeys(_NAMES, 0.0)

    def to_score(self, raw: Any, values: Values) -> tuple[Any, Any]:
        slopes = _slopes(values)
        if symbolic(raw):
            from selectivity.models.parts.special.spline_ops import spline_slope, spline_value

            score, slope = spline_value(raw, *slopes), spline_slope(raw, *slopes)
        else:
            score, slope = spline.spline(raw, slopes)
        return score, functions_for(raw).log(slope)

    def from_score(self, score: Array, values: Values) -> Array:
        return spline.inverse(score, _slopes(values))

    def moments(self, values: Values) -> tuple[Any, Any]:
        slopes = _slopes(values)
        if symbolic(*slopes):
            from selectivity.models.parts.special.spline_ops import first_moment, second_moment

            mean, square = first_moment(*slopes), second_moment(*slopes)
        else:
            mean, square = spline.raw_moments(slopes)
        return mean, (square - mean**2) ** 0.5
