"""How a public function opens the model or the fit that a user passes to it.

The records travel through special methods, so that they don't become part of the public classes.
"""

from typing import Protocol, runtime_checkable

from selectivity.data.errors import OptionError
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result


@runtime_checkable
class AnyModel(Protocol):
    def __problem__(self) -> Problem: ...


@runtime_checkable
class AnyFit(Protocol):
    def __result__(self) -> Result: ...


def problem_of(problem: AnyModel) -> Problem:
    return problem.__problem__()


def result_of(fit: AnyFit, function: str = "This") -> Result:
    if not isinstance(fit, AnyFit):
        raise OptionError(
            f"{function} takes a fit, such as model.fit('map'), not a {type(fit).__name__}."
        )
    return fit.__result__()
