"""The printed source against PyTensor on random graphs, and against closed forms in the tails."""

import itertools
import math
import operator
import re
from types import SimpleNamespace

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import selectivity as sl
from selectivity.inference.kernel.codegen import kernel_source
from selectivity.inference.kernel.compiled import kernel_for

# As under numba, these return NaN and infinity where Python's raise.
MATH = SimpleNamespace(
    **{name: getattr(np, name) for name in dir(math) if hasattr(np, name) and name[0] != "_"},
    erf=special.erf,
    erfc=special.erfc,
    lgamma=special.gammaln,
)
UNREWRITTEN = pytensor.Mode(linker="py", optimizer=None)


def likelihood_of(function):
    observed = {"y": np.zeros(1), "k": np.zeros(1), "flag": np.zeros(1, dtype=bool)}
    return sl.Likelihood(function, {"a": None, "b": None}, {}, observed)


def interpreted(function, rows):
    """The value, gradient and Hessian's triangle, from the source run as plain Python."""
    source = kernel_source(likelihood_of(function), 2)
    source = re.sub(r"(?m)^(@cfunc|import math|.*import pick).*", "", source)
    source = re.sub(r"\d+(\.\d+(e[-+]\d+)?|e[-+]\d+)", r"np.float64(\g<0>)", source)
    scope = {"math": MATH, "pick": lambda condition, yes, no: np.float64(yes if condition else no)}
    out = np.empty((6, rows.shape[1]))
    exec(source, scope)
    with np.errstate(all="ignore"):
        scope["kernel"](rows.shape[1], rows.ravel(), None, out.ravel())
    return out


def compiled(function, rows):
    return kernel_for(likelihood_of(function), 2)(rows, np.zeros(0))


def by_pytensor(function, rows):
    row = {name: pt.dvector(name) for name in "abyk"} | {"flag": pt.vector(dtype="bool")}
    value = likelihood_of(function).graph(row) + pt.zeros_like(row["a"])

    def slope(of, by):
        zero = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
        return pytensor.grad(of.sum(), row[by], **zero)

    a, b = slope(value, "a"), slope(value, "b")
    outputs = [value, a, b, slope(a, "a"), slope(a, "b"), slope(b, "b")]
    # logaddexp has a graph inside it, which would otherwise be compiled as C.
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        evaluate = pytensor.function(
            [*row.values()], outputs, UNREWRITTEN, on_unused_input="ignore"
        )
        return np.array(evaluate(*rows[:4], rows[4] == 1), dtype=float)


def assert_agree(ours, theirs):
    """The same value, NaN or not, and the same derivatives wherever PyTensor has them."""
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-7, atol=1e-9)
    defined = np.isfinite(theirs).all(axis=0)
    np.testing.assert_allclose(ours[:, defined], theirs[:, defined], rtol=1e-6, atol=1e-7)


def points():
    """Rows of a, b, y, k and flag, with zeros, ties and whole numbers."""
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.uniform(-1.5, 1.5, (3, 24)), rng.integers(-1, 3, 24), np.arange(24) % 2])
    rows[0, :4], rows[1, 4:8], rows[2, 2:10:3], rows[2:4, 10] = 0, rows[0, 4:8], 0, 49
    return rows


UNARY = [
    *(pt.exp, pt.expm1, pt.log, pt.log1p, pt.sqrt, pt.tanh, pt.sinh, pt.cosh, pt.erf, pt.erfc),
    *(pt.arcsinh, pt.arctanh, pt.sigmoid, pt.softplus, pt.log1mexp, pt.abs, pt.sign, pt.neg),
    *(pt.sqr, pt.reciprocal, pt.floor, pt.ceil, sl.log_normal_cdf),
    *(lambda x: x**3, lambda x: x**-2, lambda x: x**1.5, lambda x: 1 - x, lambda x: 1 + x),
    *(lambda x: x - 1, lambda x: 0.5 * x, lambda x: pt.clip(x, -0.5, 1)),
]
BINARY = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv, operator.mod),
    *(operator.pow, pt.maximum, pt.minimum, pt.logaddexp),
]
COMPARISONS = [pt.lt, pt.le, pt.gt, pt.ge, pt.eq, pt.neq]
LOGIC = [pt.and_, pt.or_, pt.xor, pt.add, pt.mul, pt.maximum, lambda p, q: ~p & q]
OPERATIONS = [*UNARY, *BINARY, *COMPARISONS, *LOGIC]


def random_graph(seed):
    """A function of a row. The seeds take turns to make sure of each operation."""

    def function(row):
        rng = np.random.default_rng(seed)

        def pick(choices):
            return choices[rng.integers(len(choices))]

        def condition(depth, first=None):
            if first in LOGIC or (first is None and depth > 0 and rng.random() < 0.3):
                return (first or pick(LOGIC))(condition(depth - 1), condition(depth - 1))
            if first or rng.random() < 0.7:
                return (first or pick(COMPARISONS))(number(depth - 1), number(0))
            return pick([row.flag, row.flag, pt.isnan(pt.log(row.y)), pt.isinf(1 / row.k)])

        def number(depth, first=None):
            if depth <= 0:
                return pick([row.a, row.b, row.a, row.b, row.y, row.k])
            chance = rng.random()
            if first in BINARY or (first is None and chance < 0.35):
                return (first or pick(BINARY))(number(depth - 1), number(depth - 1))
            if first in UNARY or (first is None and chance < 0.85):
                return (first or pick(UNARY))(number(depth - 1))
            if first or chance < 0.92:
                return pt.cast(condition(depth - 1, first), "float64") * number(depth - 1)
            return pt.switch(condition(depth - 1), number(depth - 1), number(depth - 1))

        return number(3, OPERATIONS[seed % len(OPERATIONS)])

    return function


@pytest.mark.parametrize("seed", range(len(OPERATIONS)))
def test_a_random_graph_agrees_with_pytensor(seed):
    function, rows = random_graph(seed), points()
    assert_agree(interpreted(function, rows), by_pytensor(function, rows))


def rewritable_graph(seed):
    """A function made of the few operations that the stabilising rewrites look for."""
    unary = [pt.exp, pt.exp, pt.log, pt.log, pt.log1p, pt.expm1, pt.sigmoid, pt.erf, pt.erfc]
    unary += [pt.neg, pt.sqr, pt.sqrt, lambda x: 1 / x, lambda x: 1 - x, lambda x: 1 + x]
    unary += [lambda x: x - 1, lambda x: 2 - x, lambda x: -2 * x, lambda x: x / 2]

    def function(row):
        rng = np.random.default_rng(seed)

        def number(depth):
            if depth == 0:
                return pt.exp(row["aby"[rng.integers(3)]] / 2)
            if rng.random() < 0.3:
                return BINARY[rng.integers(4)](number(depth - 1), number(rng.integers(depth)))
            return unary[rng.integers(len(unary))](number(depth - 1))

        return pt.log(number(rng.integers(1, 4)))

    return function


@pytest.mark.parametrize("seed", range(25))
def test_rewriting_keeps_the_function(seed):
    function, rows = rewritable_graph(seed), points()[:, 12:]
    ours, theirs = interpreted(function, rows), by_pytensor(function, rows)
    # Where the plain form has underflowed or cancelled, the two are meant to differ.
    plain = np.isnan(theirs[0]) | (abs(theirs[0]) < 12)
    assert_agree(ours[:, plain], theirs[:, plain])


def whole(condition, dtype="int64"):
    return pt.cast(condition, dtype)


EDGES = [
    lambda r: pt.sign(r.k) * r.a + pt.abs(r.a),
    lambda r: pt.sign(pt.log(r.y)),
    lambda r: ((r.y > 0) + (r.k > 0) + r.flag) * r.a,
    lambda r: pt.maximum(r.a, pt.log(r.y)) + pt.minimum(r.b, pt.log(r.k)),
    lambda r: pt.maximum(pt.log(r.y), r.a) + pt.minimum(pt.log(r.k), r.b),
    lambda r: pt.eq(r.y / r.k, 1) * r.a + pt.floor(r.y / 49),
    lambda r: pt.switch(r.flag, r.a, r.flag / r.k),
    lambda r: pt.switch(r.flag, r.a, r.flag * pt.log(r.k)),
    lambda r: whole(r.y > 0) / -whole(r.k > 0) + r.a,
    lambda r: (7 * whole(r.y > 0)) // (2 * whole(r.k > 0)) * r.a,
    lambda r: (whole(r.flag, "int8") * np.int8(100) + np.int8(100)) * r.a,
    lambda r: pt.cast(r.y, "float32") * r.a + pt.gammaln(r.k) + pt.cast(r.y, "bool"),
    lambda r: r.y // r.k + r.a % r.k,
    lambda r: pt.logaddexp(r.a, r.y) + pt.log1mexp(r.a - 2) + pt.log(pt.erfc(9 * r.a)),
    lambda r: pt.arcsinh(r.a) + pt.arctanh(r.a * r.y),
]


@pytest.mark.parametrize("edge", EDGES)
def test_an_edge_agrees_with_pytensor(edge):
    assert_agree(interpreted(edge, points()), by_pytensor(edge, points()))


def test_the_edges_agree_with_pytensor_once_compiled():
    def chosen(row):
        each = [pt.switch(pt.eq(row.b, j), edge(row), 0.0) for j, edge in enumerate(edges)]
        return pt.add(*each)

    edges = [*EDGES[:4], *EDGES[-3:], random_graph(0)]
    blocks = [np.vstack([points()[:1], np.full(24, j), points()[2:]]) for j in range(len(edges))]
    expected = [by_pytensor(edge, rows) for edge, rows in zip(edges, blocks, strict=True)]
    assert_agree(compiled(chosen, np.hstack(blocks)), np.hstack(expected))


def log_logistic(x):
    return special.log_expit(x), special.expit(-x), -special.expit(x) * special.expit(-x)


def log_normal(x):
    mills = math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))
    return special.log_ndtr(x), mills, -mills * (x + mills)


def log_exponential(x):
    """log(1 - exp(-|x|))."""
    size = abs(x)
    slope = np.exp(-size) / -np.expm1(-size)
    return np.log(-np.expm1(-size)), np.sign(x) * slope, -slope * (1 + slope)


def logistic_density(x):
    return np.add(log_logistic(x), np.array(log_logistic(-x)) * [[1], [-1], [1]])


ROOT_2 = math.sqrt(2)
TAILS = [
    (lambda x: pt.log(pt.sigmoid(x)), log_logistic),
    (lambda x: pt.log(1 - pt.sigmoid(-x)), log_logistic),
    (lambda x: pt.log1p(-pt.sigmoid(-x)), log_logistic),
    (lambda x: -pt.log(1 + pt.exp(-x)), log_logistic),
    (lambda x: x - pt.log1p(pt.exp(x)), log_logistic),
    (lambda x: pt.log(pt.exp(x) / (1 + pt.exp(x))), log_logistic),
    (lambda x: pt.log(1 - 1 / (pt.exp(x) + 1)), log_logistic),
    (lambda x: x - pt.logaddexp(x, 0.0), log_logistic),
    (lambda x: 2 * x - pt.log(pt.exp(2 * x) + pt.exp(x)), log_logistic),
    (lambda x: pt.log(pt.switch(x < 1e9, pt.sigmoid(x), x)), log_logistic),
    (lambda x: pt.log(pt.exp(-x) / (1 + pt.exp(-x)) ** 2), logistic_density),
    (lambda x: pt.log(0.5 * pt.erfc(-x / ROOT_2)), log_normal),
    (lambda x: pt.log((1 + pt.erf(x / ROOT_2)) / 2), log_normal),
    (lambda x: pt.log(1 - (0.5 + 0.5 * pt.erf(-x / ROOT_2))), log_normal),
    (lambda x: pt.log1mexp(-abs(x)), log_exponential),
    (lambda x: pt.log(1 - pt.exp(-abs(x))), log_exponential),
    (lambda x: pt.log(pt.exp(abs(x)) - 1) - abs(x), log_exponential),
    (lambda x: pt.log(pt.exp(2 * abs(x)) - pt.exp(abs(x))) - 2 * abs(x), log_exponential),
]


@pytest.mark.parametrize(("function", "closed_form"), TAILS)
def test_a_plain_form_holds_in_the_tails(function, closed_form):
    x = np.array([-800, -40, -9, -8, -0.3, 1e-18, 2, 40, 800])
    ours = interpreted(lambda row: function(row.a), np.vstack([x, np.zeros((4, len(x)))]))
    np.testing.assert_allclose(ours[[0, 1, 3]], closed_form(x), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("function", [lambda x: pt.log(1 + x), lambda x: pt.exp(x) - 1])
def test_a_small_value_keeps_its_digits(function):
    ours = interpreted(lambda row: function(row.a), np.full((5, 1), 1e-20))
    assert ours[0, 0] == pytest.approx(1e-20, rel=1e-12, abs=0)


def test_the_branch_not_taken_does_not_poison_the_derivatives():
    def function(row):
        return pt.switch(row.y > 0, pt.sqrt(row.a * row.y) * row.b, row.b**2)

    rows = np.array([[4.0, 3, y, 0, 0] for y in (1, 0, -1)]).T
    expected = [[6, 0.75, 2, -3 / 32, 0.25, 0], *itertools.repeat([9, 0, 6, 0, 0, 2], 2)]
    np.testing.assert_allclose(interpreted(function, rows).T, expected)


@pytest.mark.parametrize(
    "function",
    [
        lambda r: r.a * (whole(r.flag) & 2),
        lambda r: r.a * ~whole(r.flag),
        lambda r: r.a * whole(r.y),
        lambda r: pt.gammaln(r.a),
        lambda r: (r.a * np.ones(3)).sum(),
        lambda r: r.a * pytensor.shared(1.0),
    ],
)
def test_anything_else_is_refused(function):
    with pytest.raises(sl.SelectivityError, match="can't be compiled"):
        kernel_source(likelihood_of(function), 2)
