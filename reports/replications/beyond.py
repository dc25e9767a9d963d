"""What every page adds to its paper: the posterior, and the answer without normal errors."""

from collections.abc import Mapping, Sequence
from typing import Any

from selectivity.data.arrays import Key
from selectivity.inference.core.display import number
from selectivity.inference.core.parameters import label
from selectivity.inference.fit import Fit
from selectivity.reports.columns import Column, doubts
from selectivity.reports.replications.page import Page
from selectivity.reports.robustness.table import robustness


def add_posterior(page: Page, fits: Mapping[str, Fit], keys: Sequence[Key]) -> None:
    """Estimates side by side. The last fit is the posterior."""
    rows = [
        [label(key), *(f"{number(f.params[key])} ({number(f.bse[key])})" for f in fits.values())]
        for key in keys
    ]
    page.table(["", *fits], rows)
    posterior = list(fits.values())[-1]
    table = posterior.tidy()
    page.text(
        "Standard errors, or posterior sds, are in brackets. Under the default priors NUTS "
        f"{'converged' if posterior.converged else 'did not converge'}: its largest R-hat is "
        f"{table['r_hat'].max():.3f} and its smallest bulk ESS {table['ess_bulk'].min():,.0f}."
    )


def add_robustness(page: Page, model: Any, quantity: str, **options: Any) -> None:
    table = robustness(model, quantity, seed=1, **options)
    page.heading("Does the answer depend on normal errors?")
    page.text(f"`sl.robustness` for `{quantity}`. {table.verdict}")
    rows = [
        [
            name,
            "" if row.isna()["estimate"] else f"{number(row.estimate)} ({number(row.std_error)})",
            "" if row.isna()["aic"] else f"{row.aic:,.1f}",
            "" if row.isna()["passed"] else "passes" if row.passed else "fails",
            "" if row.isna()["note"] else row.note,
        ]
        for name, row in table.to_frame().iterrows()
    ]
    page.table(["assumption", "estimate (SE)", "AIC", "predictive check", ""], rows)


def add_doubts(page: Page, fits: Mapping[str, Fit]) -> None:
    for doubt in doubts({name: Column.of(fit) for name, fit in fits.items()}):
        page.text(f"> {doubt}")
