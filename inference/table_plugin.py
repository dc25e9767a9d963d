"""The attributes through which the `maketables` package reads a fit."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import pandas as pd

from selectivity.data.clusters import design_name
from selectivity.inference.core.fronts import AnyFit
from selectivity.inference.core.result import Result

_MAIN_EQUATIONS = ("outcome", "hours")
_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}


def outcome_name(fit: Result) -> str:
    """The left side of the main equation, or failing one, of the last."""
    equations = [each for each in fit.problem.equations if each.response]
    named = () if fit.problem.name == "System" else _MAIN_EQUATIONS
    return next((e for e in equations if e.name in named), equations[-1]).response


class TablePlugin(AnyFit):
    """maketables' plug-in protocol."""

    __maketables_fixef_string__ = None
    __maketables_default_stat_keys__: ClassVar = ["N", "ll", "method", "se_type", "warnings"]
    __maketables_stat_labels__: ClassVar = {"method": "Method", "warnings": "Warnings"}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The main equation's terms keep their names, to line up with other packages' fits.

        The rest read "educ (selection)": maketables would take a colon for an interaction.
        """
        fit = self.__result__().shown
        plain: Sequence[str] = _MAIN_EQUATIONS
        if fit.problem.name == "System":
            # Two regimes' terms would share their names.
            same = [e.name for e in fit.problem.equations if e.response == outcome_name(fit)]
            plain = same if len(same) == 1 else []
        main = {term for equation, term in fit.params if equation in plain}
        names = [
            term
            if equation in plain or (equation == "error" and term not in main)
            else f"{term} ({equation})"
            for equation, term in fit.params
        ]
        table = fit.tidy().reindex(columns=list(_COLUMNS)).rename(columns=_COLUMNS)
        return table.set_axis(pd.Index(names, name="Coefficient"))

    @property
    def __maketables_depvar__(self) -> str:
        fit = self.__result__().shown
        return outcome_name(fit) + ("" if fit.converged else " (NOT CONVERGED)")

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        fit = self.__result__().shown
        return {
            "vcov_type": fit.cov_type,
            "clustervar": design_name(fit.cluster, fit.strata) or None,
        }

    def __maketables_stat__(self, key: str) -> Any:
        fit = self.__result__().shown
        design = design_name(fit.cluster, fit.strata)
        return {
            "N": fit.nobs,
            "ll": None if math.isnan(fit.llf) else fit.llf,
            "method": fit.method_name,
            "se_type": fit.cov_type + (f" by {design}" if design else ""),
            "warnings": len(fit.diagnostics),
        }.get(key)
