"""Schwiebert, "Revisiting the Composition of the Female Workforce": Tables 2, 4, 5, 6 and 8."""

from selectivity.data import datasets
from selectivity.data.errors import quiet
from selectivity.inference.core.progress import setting
from selectivity.inference.fit import Fit
from selectivity.models.endogenous_heckman.model import EndogenousHeckman
from selectivity.models.heckman.model import Heckman
from selectivity.reports.replications import schwiebert_census, schwiebert_monte_carlo
from selectivity.reports.replications.beyond import add_posterior, add_robustness
from selectivity.reports.replications.heckman import add_estimates, printed_cells
from selectivity.reports.replications.page import Page, judge

_EXOGENOUS = "exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
OUTCOME = "lwage ~ exper + expersq + educ"
SELECTION = f"inlf ~ {_EXOGENOUS} + educ"
FIRST_STAGE = f"educ ~ {_EXOGENOUS} + motheduc + fatheduc + huseduc"

# Estimates and standard errors. The paper's rho-tilde is rho_conditional.
TABLE_8_IV = {
    ("outcome", "Intercept"): ("-0.2786", "0.3139"),
    ("outcome", "exper"): ("0.0449", "0.0151"),
    ("outcome", "expersq"): ("-0.0009", "0.0004"),
    ("outcome", "educ"): ("0.0849", "0.0218"),
    ("error", "rho_conditional"): ("0.0248", "0.1492"),
    ("error", "psi_outcome_educ"): ("0.0413", "0.0290"),
    ("selection", "Intercept"): ("0.6084", "0.6522"),
    ("selection", "exper"): ("0.1261", "0.0191"),
    ("selection", "expersq"): ("-0.0019", "0.0006"),
    ("selection", "nwifeinc"): ("-0.0105", "0.0053"),
    ("selection", "age"): ("-0.0543", "0.0087"),
    ("selection", "kidslt6"): ("-0.8620", "0.1190"),
    ("selection", "kidsge6"): ("0.0316", "0.0438"),
    ("selection", "educ"): ("0.1046", "0.0406"),
    ("error", "psi_selection_educ"): ("0.0425", "0.0502"),
    ("educ", "Intercept"): ("5.3947", "0.5826"),
    ("educ", "exper"): ("0.0577", "0.0219"),
    ("educ", "expersq"): ("-0.0008", "0.0007"),
    ("educ", "nwifeinc"): ("0.0147", "0.0058"),
    ("educ", "age"): ("-0.0051", "0.0098"),
    ("educ", "kidslt6"): ("0.1269", "0.1298"),
    ("educ", "kidsge6"): ("-0.0700", "0.0511"),
    ("educ", "motheduc"): ("0.1307", "0.0224"),
    ("educ", "fatheduc"): ("0.0951", "0.0212"),
    ("educ", "huseduc"): ("0.3489", "0.0233"),
}
_TABLE_8_NON_IV = {
    ("outcome", "Intercept"): ("-0.5527", "0.2604"),
    ("outcome", "exper"): ("0.0428", "0.0149"),
    ("outcome", "expersq"): ("-0.00008", "0.0004"),
    ("outcome", "educ"): ("0.1084", "0.0149"),
    ("error", "rho"): ("0.0141", "0.1491"),
    ("selection", "Intercept"): ("0.2664", "0.5090"),
    ("selection", "exper"): ("0.1233", "0.0187"),
    ("selection", "expersq"): ("-0.0019", "0.0006"),
    ("selection", "nwifeinc"): ("-0.0121", "0.0049"),
    ("selection", "age"): ("-0.0528", "0.0085"),
    ("selection", "kidslt6"): ("-0.8674", "0.1187"),
    ("selection", "kidsge6"): ("0.0359", "0.0435"),
    ("selection", "educ"): ("0.1313", "0.0254"),
}
_MISPRINTS = {
    ("outcome", "expersq"): "The printed figure has a zero too many: Stata gives -0.0008374.",
    ("error", "rho"): "Stata gives 0.0266078 (0.1470778) for this model, as we do.",
}


def _table_8(page: Page, quick: bool) -> None:
    data = datasets.mroz()
    model = EndogenousHeckman(OUTCOME, SELECTION, FIRST_STAGE, data)
    fiml = model.fit("map")
    page.heading("Table 8, IV: the wages of married women")
    page.text(
        f"`{OUTCOME}`, `{SELECTION}` and `{FIRST_STAGE}` on Mroz's 753 women, by full-information "
        f'maximum likelihood (`"map"`). The log likelihood is {fiml.llf:.4f}. The paper\'s rho is '
        "the conditional one. A figure is matched when it is within one of the last printed digit."
    )
    add_estimates(page, fiml, TABLE_8_IV)
    test = fiml.tests["exogeneity"]
    reason = (
        f"Equation (23) gives a Wald statistic of {test.statistic:.4f} on {test.df} degrees of "
        "freedom, from the estimates and errors that match above."
    )
    name = "Footnote 10: p-value of exogeneity"
    page.compare([judge(name, "0.1907", test.pvalue, close=0.005, reason=reason)])

    page.heading("Table 8, non-IV")
    page.text("The same wage and selection equations in `Heckman`.")
    page.compare(
        printed_cells(Heckman(OUTCOME, SELECTION, data).fit("map"), _TABLE_8_NON_IV, _MISPRINTS)
    )

    page.heading("The other estimators on the same data")
    fits: dict[str, Fit] = {"two-step": model.fit("twostep"), "LIML": model.fit("liml")}
    fits |= {"FIML": fiml, "posterior": model.fit("nuts", seed=1)}
    terms = ["rho", "rho_conditional", "sigma", "psi_outcome_educ", "psi_selection_educ"]
    keys = [("outcome", "educ"), ("selection", "educ"), *(("error", term) for term in terms)]
    add_posterior(page, fits, keys)
    if not quick:
        add_robustness(page, model, "outcome:educ")


def replicate(quick: bool = False) -> Page:
    page = Page("Schwiebert: a Heckman selection model with endogeneity")
    page.text(
        "Jörg Schwiebert, *Revisiting the Composition of the Female Workforce: A Heckman Selection "
        "Model with Endogeneity*. `selectivity replicate schwiebert` writes this page."
        + " This is a quick run: few replications, n = 1000 only, and a small census."
        * quick
    )
    with setting(quiet, True):
        _table_8(page, quick)
        schwiebert_monte_carlo.add(page, quick)
        schwiebert_census.add(page, quick)
    return page
