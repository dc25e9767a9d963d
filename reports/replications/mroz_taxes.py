"""The tax variables of Mroz (1987), Tables XIII and XIV."""

import numpy as np
import pandas as pd

from selectivity.data import datasets
from selectivity.data.taxes import federal_tax_1975, linearize_budget


def _taxes(data: pd.DataFrame, all_income: bool = False) -> pd.DataFrame:
    """Tax on the couple's earnings. The rest of `faminc` includes transfers and others' pay."""
    wife, husband = (data.wage * data.hours).fillna(0.0), data.huswage * data.hushrs
    other = data.faminc - wife - husband if all_income else 0.0
    return federal_tax_1975(wife, husband, other, data.kidslt6 + data.kidsge6)


def mroz_with_taxes() -> pd.DataFrame:
    """The Mroz data with `log_net_wage`, `log_net_of_tax` and `virtual_income`.

    Virtual income is in thousands, like `nwifeinc`. The marginal rate is Mroz's own, 1 - `mtr`;
    only `tax`, which the public file lacks, is computed.
    """
    data = datasets.mroz()
    data = data.assign(tax=_taxes(data)["tax"], marginal_rate=1 - data.mtr)
    data = linearize_budget(
        data, wage="wage", hours="hours", income="faminc", tax="tax", marginal_rate="marginal_rate"
    )
    return data.assign(virtual_income=data.virtual_income / 1000)


def share_matching_mtr(all_income: bool = False) -> float:
    """The share of the 753 women whose computed marginal rate equals 1 - `mtr`.

    The income taxed is the couple's earnings, or with `all_income` the whole of `faminc`.
    """
    data = datasets.mroz()
    gap = _taxes(data, all_income)["marginal_rate"] - (1 - data.mtr)
    # `mtr` was stored in single precision.
    return float(np.mean(gap.abs() < 1e-6))
