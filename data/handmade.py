"""What to do about columns made by hand: keep them in step, or say what to write instead."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import compress, product

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation, read_regressors
from selectivity.data.errors import DataError, quoted, warn
from selectivity.data.identities import Identities
from selectivity.data.recognition import differs, recognise, rows_in_use
from selectivity.data.sample import Sample
from selectivity.data.syntax import quote

# The rows on which a column must be zero, or some product, for chance not to be the reason.
_ENOUGH = 10


def column_of(frame: pd.DataFrame, name: str, equations: Sequence[Equation]) -> pd.Series | None:
    """A cleaned column or index level, if the frame has one that can be read."""
    with suppress(DataError):
        return read_regressors(frame, [name], equations, "the model")[name]
    return None


def identities_of(
    sample: Sample,
    equations: Sequence[Equation],
    derived: Collection[str] = (),
    frame: pd.DataFrame | None = None,
) -> Identities:
    """Those among a sample's regressors, or among the same columns and rows of `frame`."""
    used = {each.response: sample.designs[each.name].rows for each in equations if each.endogenous}
    used = rows_in_use(sample) | used
    frame = sample.columns if frame is None else frame
    read = {name: column_of(frame, name, equations) for name in used if name not in derived}
    columns = {name: column for name, column in read.items() if column is not None}
    # A multiple that was dropped as collinear must not pass for the root of the column that was kept.
    encoders = sample.encoders.values()
    kept = {name for each in encoders for names in each.sources.values() for name in names}
    for name in [x for x in columns if x not in kept and any(e.omitted_for(x) for e in encoders)]:
        if columns[name].nunique() > 2:
            del columns[name]
    return recognise(columns, used, equations, sample.encoders)


def made_from_endogenous(sample: Sample, equations: Sequence[Equation]) -> list[str]:
    """The regressors that are as endogenous as a left side that they were made from."""
    names = [each.response for each in equations if each.endogenous]
    return identities_of(sample, equations).following(names) if names else []


def in_step(
    frame: pd.DataFrame, identities: Identities, equations: Sequence[Equation], keep: bool = False
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The frame with each product as it follows from its roots, wherever those are known.

    Also, by product, the number of rows that held another value, which `keep` leaves there.
    """
    roots = {
        name: column_of(frame, name, equations) for name in identities.roots(identities.products)
    }
    known = {name: column.array for name, column in roots.items() if column is not None}
    mended, stale = {}, {}
    for name in identities.products:
        if not known.keys() >= set(identities.roots([name])):
            continue
        made, column = identities.value(name, known.__getitem__), column_of(frame, name, equations)
        if column is None or column.dtype != np.float64:
            mended[name] = made
            continue
        values = column.to_numpy()
        wrong = differs(values, made, identities.products[name].spread) & np.isfinite(made)
        if (replaced := wrong & np.isnan(values) if keep else wrong).any():
            mended[name] = np.where(replaced, made, values)
        if number := int((wrong & ~np.isnan(values)).sum()):
            stale[name] = number
    return frame.assign(**mended) if mended else frame, stale


def new_rows(
    frame: pd.DataFrame, identities: Identities, equations: Sequence[Equation]
) -> pd.DataFrame:
    """A user's `data=`, in which a product may be left out, forgotten, or changed on purpose."""
    frame, stale = in_step(frame, identities, equations, keep=True)
    if stale:
        warn(
            f"In the fit {identities.spelled(stale)}, but not on {max(stale.values()):,} rows of "
            "data=. It is taken as given there, except by margins and where a treatment or another "
            f"endogenous variable moves it. If you changed only {quoted(identities.roots(stale))}, "
            f"drop {quoted(stale)} from data=, and it follows."
        )
    for each in identities.dummies:
        columns = [column_of(frame, name, equations) for name in each.columns]
        ones = sum((column == 1).to_numpy() for column in columns if column is not None)
        if several := int(np.sum(ones > 1)):
            warn(
                f"In the fit {quoted(each.columns)} are the dummies of one category, but on "
                f"{several:,} rows of data= more than one is 1. When you set one to 1, set the "
                "others to 0."
            )
    return frame


@np.errstate(all="ignore")
def unfollowed(
    sample: Sample, identities: Identities, names: Collection[str]
) -> dict[str, tuple[str, str]]:
    """Regressors that are one of `names` times a column of the data which no formula has.

    Gives each one's two factors. The outside column could as well be a ratio that was made from
    the regressor, so it must be whole numbers, or else the regressor be named after a factor.
    """
    numbers = {k: each.to_numpy() for k, each in sample.columns.items() if each.dtype == np.float64}
    source = sample.source.loc[:, ~sample.source.columns.duplicated()]
    outside = [k for k, dtype in source.dtypes.items() if dtype.kind in "biuf" and k not in numbers]
    positions, found = np.flatnonzero(sample.kept), {}

    def read(columns: list[str], rows: Array) -> Array:
        return source[columns].iloc[positions[rows]].to_numpy(dtype=np.float64, na_value=np.nan)

    for name, used in rows_in_use(sample).items():
        if not outside or name not in numbers or name in identities.products:
            continue
        rows, nonzero = np.flatnonzero(used), np.flatnonzero(used & (numbers[name] != 0))
        few = np.concatenate([each[:: len(each) // 30 + 1] for each in (rows, nonzero)])
        own, others = numbers[name][few, None], read(outside, few)
        for first in [each for each in names if each in numbers and each != name]:
            near = ~differs(own, numbers[first][few, None] * others, 0.0).any(axis=0)
            for second in compress(outside, near & (len(nonzero) >= _ENOUGH)):
                values, other = numbers[name][rows], read([second], rows)[:, 0]
                if differs(values, numbers[first][rows] * other, 0.0).any():
                    continue
                named = first in name or str(second) in name
                # The outside column must not be the regressor itself, or one made from it.
                apart = np.sum(values != other) >= _ENOUGH and name not in str(second)
                if apart and (named or not np.any(other % 1)):
                    found[name] = (first, str(second))
    return found


def unfollowed_doubt(name: str, first: str, second: str) -> str:
    return (
        f"{name!r} is {first!r} times {second!r}, but {second!r} is in no formula, so {name!r} "
        f"stays as it is when {first!r} is changed, and the effects of {first!r} are wrong. Write "
        f"{quote(first)}:{quote(second)} in its place."
    )


def endogenous_doubts(
    sample: Sample, equations: Sequence[Equation], identities: Identities, derived: Collection[str]
) -> Iterator[str]:
    """About functions of an endogenous variable that the model takes as exogenous."""
    endogenous = [each for each in equations if each.endogenous]
    strays = unfollowed(sample, identities, [each.response for each in endogenous])
    yield from (unfollowed_doubt(name, *factors) for name, factors in strays.items())
    for own in endogenous:
        products = identities.following([own.response])
        for position, other in enumerate(equations):
            read = sample.encoders[other.name].variables
            exogenous = (other.endogenous or not other.kind) and own.response not in read
            misplaced = [name for name in products if name in read]
            if misplaced and (exogenous or position <= equations.index(own)):
                yield (
                    f"{other.role.capitalize()} takes {quoted(misplaced)} as exogenous, but "
                    f"{identities.spelled(misplaced)}, and {own.response!r} is endogenous. That "
                    "makes the estimates inconsistent. Remove it from that formula."
                )
        for name in [each for each in products if f"mean({each})" in derived]:
            yield (
                f"{name!r} got a person mean as if it were exogenous, but it is made from "
                f"{own.response!r}. That makes the estimates inconsistent. Write "
                f"I({identities.products[name]}) in its place."
            )
        if own.kind == "binary":
            known = {*products, *strays, *derived, *(each.response for each in endogenous)}
            known.update(sample.encoders[own.name].variables)
            yield from _switched_off(sample, own.response, known)


def _switched_off(sample: Sample, treatment: str, known: Collection[str]) -> Iterator[str]:
    """Regressors that are zero on one side of a treatment, as its interactions are."""
    used = rows_in_use(sample)
    treated = sample.columns[treatment].to_numpy()
    for name, rows in used.items():
        if name in known:
            continue
        for (state, nonzero), side in product(_states(sample.columns[name][rows]), (0, 1)):
            here = treated[rows] == side
            expected = here.sum() * nonzero.mean()
            if expected >= _ENOUGH and not nonzero[here].any():
                term = quote(treatment) if side == 0 else f"I(1 - {quote(treatment)})"
                yield (
                    f"{name!r} is {state} wherever {treatment!r} is {side}, as an interaction is, "
                    f"but stays as it is when {treatment!r} is changed. The treatment's effects "
                    f"then leave it out. If it is a product with some column x, write {term}:x in "
                    "its place."
                )
                break


def _states(column: pd.Series) -> list[tuple[str, Array]]:
    """Ways in which a regressor can be off, each with the rows on which it is on."""
    if column.dtype == np.float64:
        return [("zero", column.to_numpy() != 0)]
    levels = column.dropna().unique().tolist()
    few = levels if len(levels) <= _ENOUGH else []
    return [(f"never {each!r}", (column == each).to_numpy()) for each in few]
