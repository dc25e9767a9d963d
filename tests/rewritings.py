"""Pairs of ways to write one example model, and every answer that a fit of it gives."""

import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from examples import model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of


@dataclass(frozen=True)
class Writing:
    """An example on other data, or with other arguments. Column `row` numbers the example's rows."""

    name: str
    data: pd.DataFrame
    arguments: dict[str, Any] = field(default_factory=dict)

    def fit(self, method):
        model, options = model_of(self.name), {"search": False} if method == "map" else {}
        if isinstance(model, sl.KleinVella) and method in ("twostep", "semiparametric"):
            options = {"replications": 2}
        arguments = {**problem_of(model).arguments, **self.arguments}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sl.SelectivityWarning)
            return type(model)(**arguments, data=self.data).fit(method, seed=0, **options)


def plain(name):
    data = model_of(name).data.reset_index(drop=True)
    return Writing(name, data.assign(row=data.index))


def shuffled(name):
    data = plain(name).data.sample(frac=1, random_state=1)
    entity = problem_of(model_of(name)).entity_column
    if entity is not None:
        data[entity] = "p" + (data[entity] * 7 % 1009).astype(str)
    return plain(name), Writing(name, data.set_axis([f"r{k}" for k in range(len(data))]))


def weighted(name):
    data, entity = plain(name).data, problem_of(model_of(name)).entity_column
    units = np.arange(len(data)) if entity is None else pd.factorize(data[entity])[0]
    counts = np.random.default_rng(3).integers(1, 4, units.max() + 1)[units]
    repeated = data.loc[data.index.repeat(counts)]
    if entity is not None:
        copy = repeated.groupby(level=0).cumcount().to_numpy()
        repeated = repeated.assign(**{entity: units[repeated.index] * 3 + copy})
    arguments = {"weights": "copies", "weight_type": "frequency"}
    return Writing(name, repeated), Writing(name, data.assign(copies=counts), arguments)


def with_term(name, term):
    """The arguments with a term more in each formula that has a left side."""

    def longer(value):
        if isinstance(value, list | tuple):
            return [longer(each) for each in value]
        return f"{value} + {term}" if re.match(r"\w+ ~ ", str(value)) else value

    return {key: longer(value) for key, value in problem_of(model_of(name)).arguments.items()}


def dummy_inline(name):
    data = plain(name).data
    data = data.assign(score=np.random.default_rng(4).normal(size=len(data)))
    return (
        Writing(name, data.assign(high=data.score > 0.3), with_term(name, "high")),
        Writing(name, data, with_term(name, "I(score > 0.3)")),
    )


def square_by_hand(name):
    data = plain(name).data
    data = data.assign(age=np.random.default_rng(5).uniform(2, 6, len(data)))
    return (
        Writing(name, data, with_term(name, "age + I(age**2)")),
        Writing(name, data.assign(agesq=data.age**2), with_term(name, "age + agesq")),
    )


def dummies_by_hand(name):
    data = plain(name).data
    region = np.random.default_rng(6).choice(["east", "south", "west"], len(data))
    dummies = data.assign(south=region == "south", west=region == "west")
    return (
        Writing(name, data.assign(region=region), with_term(name, "region")),
        Writing(name, dummies, with_term(name, "south + west")),
    )


def _unseen(name, junk):
    """Each left side holds `junk` where it isn't seen, and a column that nothing reads holds more."""
    problem, data = problem_of(model_of(name)), plain(name).data
    used = model_of(name).data.index.get_indexer(problem.sample.columns.index)
    sides = {each.response: np.zeros(len(data), bool) for each in problem.equations if each.kind}
    for each in problem.equations:
        if each.kind:
            sides[each.response] |= data.index.isin(used[problem.designs[each.name].rows])
    # Hours of zero say who works, so they aren't ignored.
    telling = {x for each in problem.equations if each.parsed.computed for x in each.inputs}
    for column in (sides.keys() & set(data)) - telling:
        data[column] = data[column].where(sides[column], junk)
    return plain(name), Writing(name, data.assign(unused=np.resize([np.inf, np.nan], len(data))))


def noise_in_unseen_cells(name):
    rng = np.random.default_rng(7)
    values = [0.0, 1.0, -999.0, 3.7, 1e300, np.inf, -np.inf, np.nan]
    return _unseen(name, rng.choice(values, len(model_of(name).data)))


def zeros_in_unseen_cells(name):
    return _unseen(name, 0.0)


def rows_of_no_weight(name):
    """Further rows, of other people, that are nonsense but have a weight of zero."""
    data, entity = plain(name).data.assign(copies=1), problem_of(model_of(name)).entity_column
    extra = data.head(40).assign(copies=0, row=-1)
    for column in extra.select_dtypes(float):
        extra[column] = (
            np.where(np.arange(40) % 2, 1e9, -999.0) if data[column].nunique() > 2 else 1.0
        )
    if entity is not None:
        extra[entity] = data[entity].head(40) + data[entity].max() + 1
    arguments = {"weights": "copies", "weight_type": "frequency"}
    return Writing(name, data, arguments), Writing(name, pd.concat([extra, data]), arguments)


PAIRS = {
    each.__name__: each
    for each in (
        shuffled,
        weighted,
        dummy_inline,
        square_by_hand,
        dummies_by_hand,
        noise_in_unseen_cells,
        zeros_in_unseen_cells,
        rows_of_no_weight,
    )
}
SYNONYMS = {
    "I(score > 0.3)": "high",
    "I(age**2)": "agesq",
    "I(age ** 2)": "agesq",
    "region[T.south]": "south",
    "region[T.west]": "west",
    "region[south]": "south",
    "region[west]": "west",
}


def spelled(label):
    """A label or a message in the words that both ways of writing a model share."""
    text = str(label)
    for ours, theirs in SYNONYMS.items():
        text = text.replace(ours, theirs)
    return text
