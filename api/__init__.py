"""Sample-selection and endogeneity models, fitted by two-step, MAP and NUTS side by side.

The names listed here are the public interface. Each loads on first use, so that importing the
package costs nothing and a two-step fit never waits for PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from selectivity.data import folders as _folders

if TYPE_CHECKING:
    from selectivity.data import datasets as datasets
    from selectivity.data.equations import Equation as Equation
    from selectivity.data.errors import DataError as DataError
    from selectivity.data.errors import EstimationError as EstimationError
    from selectivity.data.errors import OptionError as OptionError
    from selectivity.data.errors import SelectivityError as SelectivityError
    from selectivity.data.errors import SelectivityWarning as SelectivityWarning
    from selectivity.data.files.reader import read_data as read_data
    from selectivity.data.taxes import federal_tax_1975 as federal_tax_1975
    from selectivity.data.taxes import linearize_budget as linearize_budget
    from selectivity.inference.checks.difference import difference_test as difference_test
    from selectivity.inference.checks.loo import compare_loo as compare_loo
    from selectivity.inference.checks.loo import loo as loo
    from selectivity.inference.checks.nested import lr_test as lr_test
    from selectivity.inference.checks.power_scaling import prior_sensitivity as prior_sensitivity
    from selectivity.inference.checks.predictive import ppc as ppc
    from selectivity.inference.checks.predictive import prior_predictive as prior_predictive
    from selectivity.inference.checks.sensitivity import (
        selection_sensitivity as selection_sensitivity,
    )
    from selectivity.inference.core.hypothesis import HypothesisTest as HypothesisTest
    from selectivity.inference.core.likelihood import Likelihood as Likelihood
    from selectivity.inference.core.parameters import Scalar as Scalar
    from selectivity.inference.core.prior import Prior as Prior
    from selectivity.inference.fit import Fit as Fit
    from selectivity.inference.loading import load as load
    from selectivity.inference.model import Model as Model
    from selectivity.inference.monte_carlo import monte_carlo as monte_carlo
    from selectivity.models.bounds.lee import lee_bounds as lee_bounds
    from selectivity.models.endogenous_heckman.model import EndogenousHeckman as EndogenousHeckman
    from selectivity.models.heckman.model import Heckman as Heckman
    from selectivity.models.klein_vella.model import KleinVella as KleinVella
    from selectivity.models.labor_supply.model import LaborSupply as LaborSupply
    from selectivity.models.labor_supply.rosen import rosen_tests as rosen_tests
    from selectivity.models.parts.special.normal_ops import log_normal_cdf as log_normal_cdf
    from selectivity.models.switching.model import Switching as Switching
    from selectivity.models.system.model import System as System
    from selectivity.models.treatment.model import EndogenousTreatment as EndogenousTreatment
    from selectivity.reports.page import report as report
    from selectivity.reports.plots.estimates import plot_forest as plot_forest
    from selectivity.reports.plots.estimates import plot_posterior as plot_posterior
    from selectivity.reports.plots.groups import plot_groups as plot_groups
    from selectivity.reports.plots.monte_carlo import plot_monte_carlo as plot_monte_carlo
    from selectivity.reports.plots.predictions import plot_predictions as plot_predictions
    from selectivity.reports.plots.predictive import plot_ppc as plot_ppc
    from selectivity.reports.plots.profile import plot_profile as plot_profile
    from selectivity.reports.plots.profile import plot_sensitivity as plot_sensitivity
    from selectivity.reports.robustness.plot import plot_robustness as plot_robustness
    from selectivity.reports.robustness.table import robustness as robustness
    from selectivity.reports.tables.comparison import compare as compare
    from selectivity.reports.tables.options import table as table

__version__ = "0.2.0"

# Before anything, ours or the user's, imports PyMC.
_folders.shelter_pytensor()

_HOMES = {
    "DataError": "data.errors",
    "EndogenousHeckman": "models.endogenous_heckman.model",
    "EndogenousTreatment": "models.treatment.model",
    "Equation": "data.equations",
    "EstimationError": "data.errors",
    "Fit": "inference.fit",
    "Heckman": "models.heckman.model",
    "HypothesisTest": "inference.core.hypothesis",
    "KleinVella": "models.klein_vella.model",
    "LaborSupply": "models.labor_supply.model",
    "Likelihood": "inference.core.likelihood",
    "Model": "inference.model",
    "OptionError": "data.errors",
    "Prior": "inference.core.prior",
    "Scalar": "inference.core.parameters",
    "SelectivityError": "data.errors",
    "SelectivityWarning": "data.errors",
    "Switching": "models.switching.model",
    "System": "models.system.model",
    "compare": "reports.tables.comparison",
    "compare_loo": "inference.checks.loo",
    "difference_test": "inference.checks.difference",
    "federal_tax_1975": "data.taxes",
    "lee_bounds": "models.bounds.lee",
    "linearize_budget": "data.taxes",
    "load": "inference.loading",
    "log_normal_cdf": "models.parts.special.normal_ops",
    "loo": "inference.checks.loo",
    "lr_test": "inference.checks.nested",
    "monte_carlo": "inference.monte_carlo",
    "plot_forest": "reports.plots.estimates",
    "plot_groups": "reports.plots.groups",
    "plot_monte_carlo": "reports.plots.monte_carlo",
    "plot_posterior": "reports.plots.estimates",
    "plot_ppc": "reports.plots.predictive",
    "plot_predictions": "reports.plots.predictions",
    "plot_profile": "reports.plots.profile",
    "plot_robustness": "reports.robustness.plot",
    "plot_sensitivity": "reports.plots.profile",
    "ppc": "inference.checks.predictive",
    "prior_predictive": "inference.checks.predictive",
    "prior_sensitivity": "inference.checks.power_scaling",
    "read_data": "data.files.reader",
    "report": "reports.page",
    "robustness": "reports.robustness.table",
    "rosen_tests": "models.labor_supply.rosen",
    "selection_sensitivity": "inference.checks.sensitivity",
    "table": "reports.tables.options",
}
__all__ = ["datasets", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("selectivity.data.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'selectivity' has no attribute {name!r}")
    return getattr(import_module(f"selectivity.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
