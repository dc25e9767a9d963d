"""What a panel's sample keeps about its people."""

from dataclasses import dataclass, field

import pandas as pd

from selectivity.data.arrays import Array

RULE_KEY = "person_means"
"""Names, in a saved fit and in its frame's `attrs`, the rule by which its person means were made."""
FIRST_RULE, RULE = 1, 2
"""The first rule takes the mean of any term that varies at all, over all of the data's rows."""


@dataclass(frozen=True, eq=False)
class People:
    """Empty outside a panel.

    Attributes:
        means: Each person's means, by id. `sizes` are their numbers of rows.
        traits: The terms that are fixed within a person, but for the period or for a few people.
        miscoded: The sample's rows of those few people, if there are any.
        unless_integrated: Doubts for every estimator that doesn't model the person effects.
    """

    means: pd.DataFrame = field(default_factory=pd.DataFrame)
    sizes: pd.Series = field(default_factory=pd.Series)
    traits: tuple[str, ...] = ()
    miscoded: Array | None = None
    unless_integrated: tuple[str, ...] = ()
    rule: int = RULE
