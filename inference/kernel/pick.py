"""A choice between two floats that isn't a branch.

Numba's time to compile a function grows much faster than its number of branches, and a Hessian can
hold a thousand choices.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def pick(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), generate
