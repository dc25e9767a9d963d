"""A PyTensor operation whose value comes from a numba function."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.scalar as ps
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise

from selectivity.data.errors import OptionError
from selectivity.inference.kernel.cache import fingerprint


class Native(ps.ScalarOp):
    """Wrap `function`, a module-level numba function of floats, for use in a likelihood.

    `slopes` takes the same arguments, as `pytensor.scalar` variables, and returns one partial
    derivative for each. When `function` returns a tuple, `output` picks an entry; a compiled
    kernel calls it once a row however many entries it uses. A tuple of entries gives an
    operation with several results and no slopes, which `shared_calls.py` makes.

    `jax` imports and returns the same function for JAX arrays. Without one, an error blames
    `option`, the user's choice that brought this function in.
    """

    def __init__(
        self,
        function: Any,
        slopes: Callable[..., Sequence[Any]] | None = None,
        output: int | tuple[int, ...] | None = None,
        *,
        jax: Callable[[], Any] | None = None,
        option: str = "",
    ) -> None:
        self.name = function.__name__
        self.function, self.slopes, self.output = function, slopes, output
        self.jax, self.option = jax, option
        self.nin = function.py_func.__code__.co_argcount
        self.nout = len(output) if isinstance(output, tuple) else 1

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Apply to scalar variables, or to tensors element by element."""
        if any(isinstance(each, ps.ScalarVariable) for each in arguments):
            return super().__call__(*arguments, **options)
        return Elemwise(self)(*arguments, **options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Native) and (other.name, other.output) == (self.name, self.output)

    def __hash__(self) -> int:
        return hash((self.name, self.output))

    def resolve_dtypes(self, input_dtypes: Sequence[Any]) -> tuple[tuple[str, ...], ...]:
        return ("float64",) * self.nin, ("float64",) * self.nout

    def picked(self, value: Any) -> Any:
        """This operation's part of what its function returns."""
        if isinstance(self.output, tuple):
            return tuple(value[entry] for entry in self.output)
        return value if self.output is None else value[self.output]

    def impl(self, *arguments: float) -> Any:
        return self.picked(self.function(*map(float, arguments)))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.slopes is None:
            raise NotImplementedError(f"{self.name} has derivatives up to the second only.")
        return [cotangents[0] * slope for slope in self.slopes(*inputs)]


@register_funcify_and_cache_key(Native)
def _for_numba(op: Native, node: Any, **_: Any) -> tuple[Any, str]:
    names = [f"x{position}" for position in range(op.nin)]
    floats = ", ".join(f"float({name})" for name in names)
    if isinstance(op.output, tuple):
        result = ", ".join(f"value[{entry}]" for entry in op.output)
    else:
        result = "value" if op.output is None else f"value[{op.output}]"
    source = f"def wrapper({', '.join(names)}):\n    value = f({floats})\n    return {result}"
    scope = {"f": op.function}
    exec(source, scope)
    wrapper = scope["wrapper"]
    # PyTensor prints this name into source code when the arguments are scalars.
    wrapper.__name__ = op.name
    folder = op.function.py_func.__code__.co_filename
    return numba_njit(wrapper), fingerprint(f"{op.name} {result}", beside=[folder])


def _for_jax(op: Native, **_: Any) -> Any:
    import jax.numpy as jnp

    if op.jax is None:
        raise OptionError(
            f"{op.option or op.name} can't run under JAX. Use the default sampler: call pm.sample "
            "without nuts_sampler, and choose no JAX backend or mode."
        )
    function = op.jax()
    return lambda *arguments: op.picked(function(*(jnp.asarray(x, float) for x in arguments)))


@graph_rewriter
def _register_for_jax(_: Any) -> None:
    """Changes no graph. Registering imports JAX, and a rewrite is the hook that only JAX runs."""
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(Native, _for_jax)


optdb.register("register_native_for_jax", _register_for_jax, "jax", position=100)
