"""A PyTensor operation whose value comes from a numba function."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.scalar as ps
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise

from selectivity.inference.kernel.cache import fingerprint


class Native(ps.ScalarOp):
    """Wrap `function`, a module-level numba function of floats, for use in a likelihood.

    `slopes` takes the same arguments, as `pytensor.scalar` variables, and returns one partial
    derivative for each. When `function` returns a tuple, `output` picks an entry; a compiled
    kernel calls it once a row however many entries it uses.
    """

    def __init__(
        self,
        function: Any,
        slopes: Callable[..., Sequence[Any]] | None = None,
        output: int | None = None,
    ) -> None:
        self.name = function.__name__
        self.function, self.slopes, self.output = function, slopes, output
        self.nin, self.nout = function.py_func.__code__.co_argcount, 1

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Apply to scalar variables, or to tensors element by element."""
        if any(isinstance(each, ps.ScalarVariable) for each in arguments):
            return super().__call__(*arguments, **options)
        return Elemwise(self)(*arguments, **options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Native) and (other.name, other.output) == (self.name, self.output)

    def __hash__(self) -> int:
        return hash((self.name, self.output))

    def resolve_dtypes(self, input_dtypes: Sequence[Any]) -> tuple[tuple[str, ...], tuple[str]]:
        return ("float64",) * self.nin, ("float64",)

    def impl(self, *arguments: float) -> float:
        value = self.function(*map(float, arguments))
        return value if self.output is None else value[self.output]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.slopes is None:
            raise NotImplementedError(f"{self.name} has derivatives up to the second only.")
        return [cotangents[0] * slope for slope in self.slopes(*inputs)]


@register_funcify_and_cache_key(Native)
def _for_numba(op: Native, node: Any, **_: Any) -> tuple[Any, str]:
    names = [f"x{position}" for position in range(op.nin)]
    floats = ", ".join(f"float({name})" for name in names)
    entry = "" if op.output is None else f"[{op.output}]"
    wrapper = eval(f"lambda {', '.join(names)}: f({floats}){entry}", {"f": op.function})
    # PyTensor prints this name into source code when the arguments are scalars.
    wrapper.__name__ = op.name
    folder = op.function.py_func.__code__.co_filename
    return numba_njit(wrapper), fingerprint(f"{op.name}{entry}", beside=[folder])
