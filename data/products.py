"""Guesses, from a few rows, at the product of other columns that a column is."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.identities import ROUNDING, Power, Product

_MOST_GUESSES = 20
_HIGHEST_POWER = 6
# The share of a column's variance that rounding may leave unexplained.
_EXACT = 1e-9


def guesses(target: Array, columns: Mapping[str, Array], roots: Sequence[str]) -> Iterator[Product]:
    """Products that may give `target`, the plainest first. The caller checks them on all rows.

    No value of `target` is zero. A form is tried only if the distinct values outnumber its free
    constants: any function of three values is a quadratic. `roots` are the columns whose square
    root it may be.
    """
    if not np.ptp(target):
        yield Product((), float(target[0]))
        return
    read = columns.__getitem__
    for factors in _monomials(target, columns):
        yield Product(factors, _tidy(float(np.median(target / Product(factors)(read)))))
    if len(np.unique(target)) < 3:
        return
    forms = [Power(name, log=log) for log in (False, True) for name in columns]
    forms += [Power(name, -1) for name in columns] + [Power(name, 0.5) for name in roots]
    with np.errstate(all="ignore"):
        values = {form: form(read) for form in forms}
    forms = [form for form in forms if np.isfinite(values[form]).all() and np.ptp(values[form])]
    if not forms:
        return
    matrix = np.column_stack([values[form] for form in forms])
    for search in (_powers, _pairs):
        for factors in islice(search(target, matrix, forms), _MOST_GUESSES):
            yield _scaled(factors, target, columns)


def _tidy(number: float) -> float:
    """A round number in place of one that only rounding keeps from it."""
    short = float(f"{number:.4g}")
    return short if abs(short - number) <= 0.2 * ROUNDING * abs(number) else number


def _scaled(factors: tuple[Power, ...], target: Array, columns: Mapping[str, Array]) -> Product:
    values = Product(factors)(columns.__getitem__)
    centred = values - values.mean()
    scale = _tidy(float(centred @ (target - target.mean()) / (centred @ centred)))
    offset = float(np.mean(target - scale * values))
    return Product(factors, scale, _tidy(offset) if abs(offset) > 1e-6 * target.std() else 0.0)


def _shifted(form: Power, values: Array, shift: float, exponent: int = 1) -> Power:
    """`shift` is in standard deviations from the mean of `values`."""
    if form.exponent != 1:
        return form
    shift = float(values.mean() + shift * values.std())
    short = float(f"{shift:.4g}") if abs(shift) > 1e-6 * values.std() else 0.0
    near = abs(short - shift) <= 1e-6 * values.std()
    return replace(form, exponent=exponent, shift=short if near else shift)


def _standard(values: Array) -> Array:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _monomials(target: Array, columns: Mapping[str, Array]) -> list[tuple[Power, ...]]:
    """Products of up to four columns.

    In logs a product is a sum, and so is any contrast of its rows. Sorting the sums of two
    columns finds those of four without trying each.
    """
    names = [name for name, values in columns.items() if values.all() and np.ptp(values)]
    contrast = np.random.default_rng(0).normal(size=len(target))
    contrast -= contrast.mean()
    contrast /= np.abs(contrast).sum()
    marks = np.array([*(contrast @ np.log(np.abs(columns[name])) for name in names), 0.0])
    pairs = np.column_stack(np.triu_indices(len(marks)))
    pairs = pairs[np.argsort(marks[pairs].sum(axis=1))]
    sums = marks[pairs].sum(axis=1)
    lacking = contrast @ np.log(np.abs(target)) - sums
    low, high = (np.searchsorted(sums, lacking + side * ROUNDING) for side in (-1, 1))
    # The last mark is that of no column. Its pairs, which give the plainest products, go first.
    matched = sorted(np.flatnonzero(high > low), key=lambda k: -pairs[k].sum())
    matches = ((*pairs[k], *pair) for k in matched for pair in pairs[low[k] : high[k]])
    found = {tuple(sorted(k for k in each if k < len(names))) for each in islice(matches, 2000)}
    products = [
        tuple(Power(names[k], exponent) for k, exponent in Counter(each).items())
        for each in sorted(found - {()})
    ]

    def proportional(factors: tuple[Power, ...]) -> bool:
        ratio = target / Product(factors)(columns.__getitem__)
        return bool(np.ptp(ratio) <= 2 * ROUNDING * np.abs(ratio).max())

    products.sort(key=lambda each: (len(each), sum(len(factor.column) for factor in each)))
    return list(islice(filter(proportional, products), _MOST_GUESSES))


def _powers(target: Array, matrix: Array, forms: list[Power]) -> Iterator[tuple[Power, ...]]:
    """A power of one column, which may have been centred first."""
    y, x = _standard(target), _standard(matrix)
    highest = min(_HIGHEST_POWER, len(y) - 2)
    distinct = 1 + np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0)
    bases = np.linalg.qr(x.T[:, :, None] ** np.arange(highest + 1)).Q
    exact = 1 - np.cumsum((y @ bases) ** 2, axis=1) / len(y) < _EXACT
    exact &= np.arange(highest + 1) <= distinct[:, None] - 2
    degrees = exact.argmax(axis=1)
    for k in sorted(np.flatnonzero(exact.any(axis=1)), key=degrees.__getitem__):
        if degrees[k] == 1:
            yield (forms[k],)
        elif forms[k].exponent == 1:
            yield (replace(forms[k], exponent=int(degrees[k])),)
            top, second = np.polyfit(x[:, k], y, degrees[k], full=True)[0][
                :2
            ]  # full: no rank warning
            yield (_shifted(forms[k], matrix[:, k], -second / (degrees[k] * top), int(degrees[k])),)


def _pairs(target: Array, matrix: Array, forms: list[Power]) -> Iterator[tuple[Power, ...]]:
    """A product or ratio of two columns, which may have been centred first.

    The regression on two columns and their product is done for all pairs at once, from moments.
    """
    kept = [k for k, form in enumerate(forms) if abs(form.exponent) == 1]
    if len(np.unique(target)) < 6 or len(kept) < 2:
        return
    forms, matrix = [forms[k] for k in kept], matrix[:, kept]
    y, x, n = _standard(target), _standard(matrix), len(target)
    r, skew, with_y = x.T @ x / n, (x**2).T @ x / n, y @ x / n
    of_y, of_product = (with_y[:, None], with_y[None, :]), (skew, skew.T)

    def explained(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        """The part of two variables' covariance that runs through the pair."""
        return (a[0] * b[0] + a[1] * b[1] - r * (a[0] * b[1] + a[1] * b[0])) / (1 - r**2)

    with np.errstate(all="ignore"):
        variance = (x**2).T @ x**2 / n - r**2 - explained(of_product, of_product)
        gain = ((x.T * y) @ x / n - explained(of_product, of_y)) ** 2 / variance
        left = 1 - explained(of_y, of_y) - gain
    # Without a gain from the product it is a sum, and any of the three could be the made one.
    exact = (np.abs(left) < _EXACT) & (gain > 100 * _EXACT) & (variance > 1e-8) & (r**2 < 1 - 1e-8)
    for i, j in np.argwhere(np.triu(exact, 1)):
        terms = np.column_stack([np.ones(n), x[:, i], x[:, j], x[:, i] * x[:, j]])
        _, first, second, both = np.linalg.lstsq(terms, y, rcond=None)[0]
        yield (
            _shifted(forms[i], matrix[:, i], -second / both),
            _shifted(forms[j], matrix[:, j], -first / both),
        )
