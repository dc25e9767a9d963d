"""The names that a saved fit holds. They are fixed: renaming a field needs a migration."""

from importlib import import_module
from typing import Any

MODELS = (
    "EndogenousHeckman",
    "EndogenousTreatment",
    "Heckman",
    "KleinVella",
    "LaborSupply",
    "Switching",
    "System",
)
VALUES = (
    *("method", "cov_type", "nobs", "llf", "converged", "diagnostics", "notes", "seed"),
    *("options", "cluster", "on_likelihood", "off_model"),
)
FRAMES = ("modes", "mixing")
TEST_FIELDS = ("name", "null", "statistic", "df", "pvalue", "distribution", "reason")


def built_in(name: str) -> Any:
    """The public model class of this name, or None."""
    return getattr(import_module("selectivity"), name) if name in MODELS else None
