"""The argument `errors=`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from selectivity.data.errors import OptionError, choose, quoted
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.shapes.base import Shape
from selectivity.models.parts.shapes.johnson_su import JohnsonSU
from selectivity.models.parts.shapes.sinh_arcsinh import SinhArcsinh
from selectivity.models.parts.shapes.spline import Spline

SHAPES: dict[str, Shape | None] = {
    "normal": None,
    "sinh_arcsinh": SinhArcsinh(),
    "johnson_su": JohnsonSU(),
    "spline": Spline(),
}
type Shapes = str | Mapping[str, str]


def with_shapes(
    margins: Sequence[Margin], errors: Shapes, outcomes: Sequence[str]
) -> tuple[Margin, ...]:
    """The margins with the shapes that `errors` gives them. A bare name is for the `outcomes`."""
    if not isinstance(errors, str | Mapping):
        raise OptionError(
            f"errors= must be one of {quoted(SHAPES)}, or a dictionary of those by equation."
        )
    names = dict.fromkeys(outcomes, errors) if isinstance(errors, str) else dict(errors)
    by_name = {each.equation: each for each in margins}
    for equation, name in names.items():
        margin = by_name[choose("An equation in errors", equation, by_name)]
        if (shape := SHAPES[choose("errors", name, SHAPES)]) is None:
            continue
        if not isinstance(margin, Continuous):
            raise OptionError(
                f"errors={name!r} is the shape of a continuous left side's error, and the "
                f"{equation} equation's is discrete. Leave it out."
            )
        suffix = "" if [equation] == list(outcomes) else f"_{equation}"
        by_name[equation] = replace(margin, shape=shape, suffix=suffix)
    return tuple(by_name.values())


def shape_advice(margin: Continuous, is_outcome: bool, proviso: str) -> str:
    """What to try when the predictive check finds this error's shape wrong."""
    start = f"The {margin.equation} equation's error"
    if margin.shape == SHAPES["spline"]:
        return (
            f"{start} has the most flexible shape there is: look for outliers or heaps in the "
            "data, and for a spread that changes with the regressors."
        )
    name = "spline" if margin.shape else "sinh_arcsinh"
    errors = name if is_outcome else {margin.equation: name}
    fault = "needs a more flexible shape" if margin.shape else "isn't normal"
    return f"{start} {fault}: try errors={errors!r}{proviso}."
