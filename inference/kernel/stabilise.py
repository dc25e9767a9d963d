"""Rewrite a density into forms that hold in the tails, such as log(1 + exp(x)) into softplus(x).

These are PyTensor's stabilising rewrites, made before differentiating so that the Hessian holds
too. Its own rewriter would also reorder every sum and product, and so move row-free work into the
loop; here a graph that has none of the patterns comes back as it was.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from selectivity.inference.kernel.op import Native
from selectivity.inference.kernel.tails import log1mexp_terms, log_erfc_terms, log_sum_of_exps

type Parts = list[tuple[float, Any]]
"""The terms of a sum with their coefficients, or the factors of a product with their powers."""


def _with_two_derivatives(function: Any) -> Native:
    curvature = Native(function, output=2)
    slope = Native(function, lambda x: [curvature(x)], 1)
    return Native(function, lambda x: [slope(x)], 0)


_log_erfc = _with_two_derivatives(log_erfc_terms)
_log1mexp = _with_two_derivatives(log1mexp_terms)
_logaddexp = Native(log_sum_of_exps, lambda a, b: [ps.sigmoid(a - b), ps.sigmoid(b - a)])

# c + k f(x) as a multiple of one function, by f and c / k.
_COMPLEMENTS = {
    ("Exp", -1.0): pt.expm1,
    ("Expm1", 1.0): pt.exp,
    ("Sigmoid", -1.0): lambda x: -pt.sigmoid(-x),
    ("Erf", 1.0): lambda x: pt.erfc(-x),
    ("Erf", -1.0): lambda x: -pt.erfc(x),
    ("Erfc", -1.0): lambda x: -pt.erf(x),
    ("Erfc", -2.0): lambda x: -pt.erfc(-x),
}


def kind(variable: Any) -> str:
    """The name of the elementwise operation that gives a variable, or an empty string."""
    op: Any = variable.owner.op if variable.owner else None
    if type(op).__name__ == "Elemwise":
        return type(op.scalar_op).__name__
    return name if (name := type(op).__name__) in ("DimShuffle", "Alloc") else ""


def _open(x: Any) -> tuple[Any, ...]:
    """An operation and its inputs. One in another type stays closed: a sum of booleans is an or."""
    if x.owner is None or x.dtype != "float64":
        return ("",)
    return kind(x), *x.owner.inputs


def _number(x: Any) -> float | None:
    if kind(x) == "Cast" and x.dtype == "float64":
        return _number(x.owner.inputs[0])
    return float(x.data.item()) if isinstance(x, Constant) and x.data.size == 1 else None


def _double(x: Any) -> Any:
    return pt.cast(x, "float64")


def _terms(x: Any, weight: float = 1.0) -> Parts:
    """x as a weighted sum. A constant is a weight on None."""
    if (number := _number(x)) is not None:
        return [(weight * number, None)] if number else []
    match _open(x):
        case "Add", *parts:
            return [term for each in parts for term in _terms(each, weight)]
        case "Sub", left, right:
            return _terms(left, weight) + _terms(right, -weight)
        case "Neg", inner:
            return _terms(inner, -weight)
        case "Mul", inner, other if number := _number(other):
            return _terms(inner, weight * number)
        case "Mul", other, inner if number := _number(other):
            return _terms(inner, weight * number)
        case "TrueDiv", inner, other if number := _number(other):
            return _terms(inner, weight / number)
    return [(weight, _double(x))]


def _split(x: Any) -> tuple[float, Parts]:
    """A sum's constant and its other terms. A second constant, such as a guard of 1e-300, is kept."""
    terms = _terms(x)
    constants = [weight for weight, each in terms if each is None]
    if len(constants) > 1:
        return 0.0, [(1.0, x)]
    return sum(constants), [term for term in terms if term[1] is not None]


def _sum(terms: Parts) -> Any:
    return reduce(pt.add, [each if weight == 1 else weight * each for weight, each in terms])


def _factors(x: Any, power: float = 1.0) -> Parts:
    """x as a product of powers, each 1 or -1."""
    match _open(x):
        case "Mul", *parts:
            return [factor for each in parts for factor in _factors(each, power)]
        case "TrueDiv", above, below:
            return _factors(above, power) + _factors(below, -power)
        case "Reciprocal", inner:
            return _factors(inner, -power)
        case "Neg", inner:
            return [(1.0, pt.constant(-1.0, dtype="float64")), *_factors(inner, power)]
        case "Sqr", inner:
            return _factors(inner, power) * 2
        case "Pow", base, exponent if (number := _number(exponent)) in (-2, -1, 2):
            return _factors(base, math.copysign(1, number) * power) * int(abs(number))
    return [] if _number(x) == 1 else [(power, _double(x))]


def _product(factors: Parts) -> Any:
    above = [each for power, each in factors if power > 0] or [pt.constant(1.0, dtype="float64")]
    return reduce(pt.true_div, [x for power, x in factors if power < 0], reduce(pt.mul, above))


def _argument(x: Any, function: str) -> Any:
    """The argument of x, if x is a call of `function`."""
    name, *inputs = _open(x)
    return _double(inputs[0]) if name == function else None


def _opposite(a: Any, b: Any) -> bool:
    first, second = _terms(a), _terms(b, -1.0)
    return len(first) == len(second) and all(
        j == k and (x is y or (x is not None and y is not None and equal_computations([x], [y])))
        for (j, x), (k, y) in zip(first, second, strict=True)
    )


def _stable_sum(x: Any) -> Any:
    constant, terms = _split(x)
    for position, (weight, term) in enumerate(terms):
        name, *inputs = _open(term)
        if weight and (complement := _COMPLEMENTS.get((name, constant / weight))):
            terms[position] = weight, complement(_double(inputs[0]))
            return _sum(terms)
    return None


def _logistic(x: Any) -> Any:
    """1 / x as a sigmoid, if x is c + c exp(z)."""
    constant, terms = _split(x)
    if len(terms) == 1 and constant and terms[0][0] == constant:
        z = _argument(terms[0][1], "Exp")
        return None if z is None else pt.sigmoid(-z) / constant
    return None


def _joined(first: tuple[float, Any], second: tuple[float, Any]) -> Any:
    """Two factors as one, if one of them can overflow while their product doesn't."""
    (power, x), (other, y) = first, second
    if (b := _argument(y, "Exp")) is not None:
        if (a := _argument(x, "Exp")) is not None:
            return pt.exp(_sum([(power, a), (other, b)]))
        if (a := _argument(x, "Sigmoid")) is not None and power == 1 and _opposite(a, other * b):
            return pt.sigmoid(other * b)
    a, b = _argument(x, "Sigmoid"), _argument(y, "Sigmoid")
    if a is not None and b is not None and power > other and _opposite(a, b):
        return pt.exp(a)
    return None


def _stable_product(x: Any) -> Any:
    factors: Parts = []
    changed = False
    for power, factor in _factors(x):
        logistic = _logistic(factor) if power < 0 else None
        changed |= logistic is not None
        factors += [(power, factor)] if logistic is None else _factors(logistic)
    kept: Parts = []
    for factor in factors:
        pairs = [(each, pair) for each in kept for pair in ((each, factor), (factor, each))]
        for partner, pair in pairs:
            if (joined := _joined(*pair)) is not None:
                kept.remove(partner)
                kept.append((1.0, joined))
                changed = True
                break
        else:
            kept.append(factor)
    return _product(kept) if changed else None


@cache  # A shared part would else be visited once for each path to it.
def _positive_log(x: Any) -> Any:
    """The log of x without x itself, if x is positive by its form; otherwise None."""
    if (number := _number(x)) is not None:
        return pt.constant(math.log(number), dtype="float64") if number > 0 else None
    match _open(x):
        case "Exp", z:
            return _double(z)
        case "Sigmoid", z:
            return -pt.softplus(-_double(z))
        case "Erfc", z:
            return _log_erfc(_double(z))
        case "Sqrt", base if (log := _positive_log(base)) is not None:
            return 0.5 * log
        case "Pow", base, exponent if (log := _positive_log(base)) is not None:
            return exponent * log
        case "Mul" | "TrueDiv" | "Reciprocal" | "Sqr" | "Neg", *_:
            negative, factors = _signed(_factors(x))
            logs = [(power, _positive_log(each)) for power, each in factors]
            if logs and not negative and all(log is not None for _, log in logs):
                return _sum(logs)
        case "Add" | "Sub", *_:
            logs = [_weighted_log(*term) for term in _terms(x)]
            if logs and all(log is not None for log in logs):
                return reduce(_logaddexp, logs)
    return None


def _signed(factors: Parts) -> tuple[bool, Parts]:
    """Whether an odd number of constant factors is negative, and the factors without those signs."""
    negative, unsigned = False, []
    for power, each in factors:
        number = _number(each) or 0.0
        negative ^= number < 0
        unsigned.append((power, pt.constant(-number, dtype="float64") if number < 0 else each))
    return negative, unsigned


def _weighted_log(weight: float, x: Any) -> Any:
    log = pt.constant(0.0, dtype="float64") if x is None else _positive_log(x)
    return None if log is None or not weight > 0 else log + math.log(weight)


def _stable_log(x: Any) -> Any:
    if _number(x) is not None:
        return None
    if (log := _positive_log(x)) is not None:
        return log
    match _split(x):
        case 0, [(weight, term)] if weight and (z := _argument(term, "Expm1")) is not None:
            return math.log(abs(weight)) + (_log1mexp(z) if weight < 0 else z + _log1mexp(-z))
        case 0, [(_, a), (_, b)] as terms if kind(a) == kind(b) == "Exp":
            (less, low), (more, high) = sorted(terms, key=lambda term: term[0])
            if less < 0 < more:
                above, below = _weighted_log(more, high), _weighted_log(-less, low)
                return above + _log1mexp(below - above)
        case 1, terms if len(terms) == 1 or (terms and all(weight > 0 for weight, _ in terms)):
            return pt.log1p(_sum(terms))
    match _open(x):
        case "Switch", condition, yes, no:
            if any(_stable_log(each) is not None for each in (yes, no)):
                return pt.switch(condition, _log(yes), _log(no))
        case "Mul" | "TrueDiv" | "Reciprocal" | "Sqr" | "Neg", *_:
            logs = [(power, each, _positive_log(each)) for power, each in _factors(x)]
            apart = [log is not None and _number(each) is None for _, each, log in logs]
            if any(apart):
                taken = [(p, log) for (p, _, log), out in zip(logs, apart, strict=True) if out]
                rest = [(p, each) for (p, each, _), out in zip(logs, apart, strict=True) if not out]
                return _sum(taken) + _log(_product(rest))
    return None


def _log(x: Any) -> Any:
    return pt.log(_double(x)) if (log := _stable_log(x)) is None else log


def _stable(x: Any) -> Any:
    """A better form of x, whose inputs have theirs already, or None."""
    if type(x.owner.op).__name__ == "LogAddExp":
        return pt.cast(reduce(_logaddexp, map(_double, x.owner.inputs)), x.dtype)
    if kind(x) == "Log1mexp":
        return pt.cast(_log1mexp(_double(x.owner.inputs[0])), x.dtype)
    match _open(x):
        case "Add" | "Sub", *_:
            return _stable_sum(x)
        case "Mul" | "TrueDiv" | "Reciprocal" | "Pow", *_:
            return _stable_product(x)
        case "Log", inner:
            return _stable_log(inner)
        case "Log1p", inner:
            whole = 1.0 + _double(inner)
            complement = _stable_sum(whole)
            return _positive_log(whole) if complement is None else _log(complement)
    return None


def stabilised(density: Any, row: Sequence[Any]) -> Any:
    """`density` in stable forms. The variables of `row` are taken as they are."""
    stand_ins = {each: each.type() for each in row}
    new = dict(stand_ins)
    changed = False
    for node in toposort([density], blockers=row):
        copy = node.clone_with_new_inputs([new.get(each, each) for each in node.inputs])
        new.update(zip(node.outputs, copy.outputs, strict=True))
        if (better := _stable(copy.outputs[0])) is not None:
            new[node.outputs[0]], changed = better, True
    _positive_log.cache_clear()
    if not changed:
        return density
    return graph_replace(new[density], {x: each for each, x in stand_ins.items()}, strict=False)
