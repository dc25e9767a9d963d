"""A rewrite after which a function's value and its slopes come from one call.

Importing this module adds it to PyTensor's rewrites. It touches nothing but `Native` operations.
"""

from collections import defaultdict
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import graph_rewriter

from selectivity.inference.kernel.op import Native

# PyTensor's limit on the inputs and outputs of an elementwise operation that Python runs.
_MOST_OPERANDS = 32


@graph_rewriter
def _share_calls(graph: Any) -> None:
    calls = defaultdict(list)
    for node in graph.toposort():
        op = getattr(node.op, "scalar_op", None)
        if isinstance(op, Native) and isinstance(op.output, int):
            calls[op.function, *node.inputs].append(node)
    for nodes in calls.values():
        entries = tuple(sorted({node.op.scalar_op.output for node in nodes}))
        # Read now, because an input may be the result of a call that was replaced before.
        op, inputs = nodes[0].op.scalar_op, nodes[0].inputs
        if 1 < len(entries) <= _MOST_OPERANDS - len(inputs):
            together = Native(op.function, output=entries, jax=op.jax, option=op.option)
            results = dict(zip(entries, together(*inputs), strict=True))
            pairs = [(node.outputs[0], results[node.op.scalar_op.output]) for node in nodes]
            graph.replace_all(pairs, reason="share_native_calls")


# After the algebra, which PyMC also runs before it differentiates, and before loops are fused.
optdb.register("share_native_calls", _share_calls, "fast_run", position=48)
