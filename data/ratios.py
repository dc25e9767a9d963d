"""Which of three columns was made, when one is the product of the other two."""

from collections.abc import Mapping

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.identities import Level, Power, Product


def misreads_a_ratio(
    name: str, product: Product, columns: Mapping[str, Array], rows: Array
) -> bool:
    """Whether it is not `name` that was made from the product's two factors, but one of those.

    Income a head times heads is income, so the identity can't say; the digits can.
    """
    powers = [each for each in product.factors if each in (Power(each.column), _inverse(each))]
    if product.offset or len(product.factors) != 2 or len(powers) != 2:
        return False
    first, second = sorted(product.factors, key=lambda each: each == _inverse(each))
    if first == _inverse(first):
        return False
    whole, parts = name, [first.column, second.column]
    if second == _inverse(second):
        whole, parts = first.column, [name, second.column]
    ratios = [
        ratio
        for ratio, by in (parts, parts[::-1])
        if _was_divided(*(columns[each][rows] for each in (whole, by, ratio)))
    ]
    return bool(ratios) and name not in ratios


def _inverse(factor: Power | Level) -> Power:
    return Power(factor.column, -1)


@np.errstate(all="ignore")
def _was_divided(whole: Array, by: Array, ratio: Array) -> bool:
    """A quotient has more digits than its parts, or is theirs to the last bit while no product is."""
    known = np.isfinite(whole / by) & np.isfinite(ratio)
    whole, by, ratio = whole[known], by[known], ratio[known]
    if _holds(whole, whole.round(3)) and _holds(by, by.round(3)):
        return not _holds(ratio, ratio.round(3))
    return _holds(ratio, whole / by) and not _holds(whole, ratio * by)


def _holds(column: Array, values: Array) -> bool:
    """Whether the column is these values, in the precision in which it was stored."""
    single = np.array_equal(column, column.astype(np.float32))
    return np.array_equal(column, values.astype(np.float32) if single else values)
