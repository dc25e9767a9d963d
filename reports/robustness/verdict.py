"""Whether a conclusion survives, in plain words."""

from collections import Counter
from collections.abc import Collection

import pandas as pd

from selectivity.data.errors import quoted
from selectivity.inference.core.display import number
from selectivity.reports.robustness.variants import NORMAL

# Burnham and Anderson's (2002) gap in AIC, beyond which a model has next to no support.
_SUPPORTED = 10.0
AT_INDEPENDENCE, MISFIT = "at independence", "misses the mean"
_NEITHER = "not distinguishable from zero"


def credible(frame: pd.DataFrame) -> pd.DataFrame:
    """The likelihoods that pass the check or, if none does, those nearest the best AIC."""
    fitted = frame[frame["aic"].notna() & frame["estimate"].notna() & (frame["note"] != MISFIT)]
    passing = fitted[fitted["passed"].fillna(False)]
    return passing if len(passing) else fitted[fitted["aic"] <= fitted["aic"].min() + _SUPPORTED]


def _finding(row: pd.Series) -> str:
    return "positive" if row["lower"] > 0 else "negative" if row["upper"] < 0 else _NEITHER


def _shown(row: pd.Series) -> str:
    estimate, lower, upper = (
        number(float(row[each]), 3) for each in ("estimate", "lower", "upper")
    )
    return f"{estimate} ({lower} to {upper})"


def verdict_of(frame: pd.DataFrame, name: str, warned: Collection[str] = ()) -> str:
    """The normal likelihood's finding, against those of the credible rows."""
    rows, normal = credible(frame), frame.loc[NORMAL]
    # The copulas at independence are one model.
    independent = rows["note"] == AT_INDEPENDENCE
    rows = rows[~independent | (independent.cumsum() == 1)]
    if rows.empty:
        return "No likelihood could be fitted, so nothing can be said. See the notes."
    if frame["aic"].count() == 1 and pd.notna(normal["aic"]):
        opening = f"No other law of the errors could be fitted. {name} is {_shown(normal)}."
        return " ".join([opening, *_series(frame)])
    best = rows["aic"].idxmin()
    low, high = (
        number(float(each), 3) for each in (rows["estimate"].min(), rows["estimate"].max())
    )
    one = len(rows) == 1
    if rows["passed"].fillna(False).all():
        which = "the one model that passes" if one else f"the {len(rows)} models that pass"
        among, caution = f"{which} the predictive check", []
    else:
        among = "the best model by AIC" if one else f"the {len(rows)} best models by AIC"
        caution = ["No model passes the predictive check, so look at the formulas too: see ppc."]
    if doubted := [each for each in dict.fromkeys([NORMAL, best, "series"]) if each in warned]:
        caution.append(f"See the notes on {quoted(doubted)}.")
    findings = Counter(_finding(row) for _, row in rows.iterrows())
    spread = f"In {among} it is " + (
        next(iter(findings))
        if len(findings) == 1
        else " and ".join(f"{finding} in {count}" for finding, count in findings.most_common())
    )
    spread += (
        f", at {_shown(rows.loc[best])}."
        if one
        else f", from {low} to {high}; the best, {best}, gives {_shown(rows.loc[best])}."
    )
    if pd.isna(normal["estimate"]):
        return " ".join(
            [f"Normal errors give no estimate of {name}.", spread, *_series(frame), *caution]
        )
    if set(findings) != {_finding(normal)}:
        opening = "The conclusion does not survive."
        if _finding(rows.loc[best]) == _finding(normal):
            opening = "The conclusion survives only in part."
    elif normal["lower"] <= rows.loc[best, "estimate"] <= normal["upper"]:
        opening = "The conclusion survives."
    elif _finding(normal) == _NEITHER:
        opening = "The conclusion survives only in part."
    else:
        opening = "The conclusion survives in sign, but not in size."
    start = f"With normal errors {name} is {_finding(normal)}, at {_shown(normal)}."
    return " ".join([opening, start, spread, *_series(frame), *caution])


def _series(frame: pd.DataFrame) -> list[str]:
    if "series" not in frame.index or pd.isna(frame.loc["series", "estimate"]):
        return []
    return [
        f"The series, which assumes no law for the outcome, gives {_shown(frame.loc['series'])}."
    ]
