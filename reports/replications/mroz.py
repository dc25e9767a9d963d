"""Mroz (1987): Tables III, IV and VI to XIV, posteriors, and a specification curve."""

from typing import Any

from selectivity.data.errors import quiet
from selectivity.inference.checks.difference import difference_test
from selectivity.inference.core.prior import Prior
from selectivity.inference.core.progress import setting
from selectivity.inference.fit import Fit
from selectivity.reports.replications.beyond import add_robustness
from selectivity.reports.replications.mroz_curve import curve, wage_effects
from selectivity.reports.replications.mroz_fits import Fits
from selectivity.reports.replications.mroz_printed import ROWS, TITLES, WAGE_R_SQUARED
from selectivity.reports.replications.mroz_tables import REASONS, Tables, figures
from selectivity.reports.replications.mroz_taxes import share_matching_mtr
from selectivity.reports.replications.page import Page

_WAGE = ("hours", "lwage")
_APPENDIX = "mroz-tables.md"
_TRUST = (
    "The two-step assumes no law for the errors of hours and wages. Where every likelihood fails its "
    "check, that row, which is Mroz's own, is the one to trust."
)
_STEPS = {
    "IV 1": "OLS on workers",
    "IV 8": "the wage instrumented, without her experience",
    "IV 4": "her experience as an instrument too",
    "X 3": "the same, corrected for selection",
    "X 1": "the same instruments in a Tobit",
}
# Footnote 11: the smaller instrument set, the larger, and whether he rejects the smaller.
NESTED = [
    ("IV 2", "IV 4", True),
    ("IV 3", "IV 4", True),
    ("IV 4", "IV 6", False),
    ("IV 7", "IV 8", True),
    ("IV 8", "IV 10", False),
]


def replicate(quick: bool = False) -> Page:
    """`quick` shortens the chains, and leaves out the robustness table."""
    page, fits = Page("Mroz (1987): married women's hours of work"), Fits()
    appendix = page.appendices[_APPENDIX] = Page("Mroz (1987): every printed figure beside ours")
    page.text(
        "Do married women work more hours when their wage rises? Earlier studies found large "
        "responses. Mroz shows, on 753 women of the 1975 PSID, that those come from assumptions which "
        "the data reject. This page refits his specifications on the public copy of his data, and "
        f"[the appendix]({_APPENDIX}) has every cell. `selectivity replicate mroz` writes both."
    )
    with setting(quiet, True):
        _curve(page, fits)
        _steps(page, fits)
        _baseline(page, fits)
        _posteriors(page, fits, quick)
        if not quick:
            add_robustness(page, fits.model(ROWS["X 3"][0]), "wage_effect")
            page.text(_TRUST)
        _key(appendix)
        tables = Tables(appendix, fits)
        tables.means()
        for table, title in TITLES.items():
            appendix.heading(f"Table {table}: {title}")
            tables.estimates(table)
            tables.differences(table)
            if table in _COMMENTS:
                _COMMENTS[table](tables)
    return page


def _curve(page: Page, fits: Fits) -> None:
    effects = wage_effects(fits)
    kept, rejected = (effects.estimate[effects.rejected == each] for each in (False, True))
    page.heading("The wage effect across specifications")
    page.text(
        f"""Tables IV to XIII hold {len(effects)} distinct specifications. In the {len(kept)} that Mroz's
        tests don't reject, a dollar more an hour changes yearly hours by {kept.min():.0f} to
        {kept.max():.0f}. In the {len(rejected)} that they reject it changes them by
        {rejected.min():.0f} to {rejected.max():.0f}. He rejects the Tobit models, an exogenous
        wage, and experience as an instrument without a correction for selection. Table XIV is left
        out: its rows split the wage in two, and ours rest on an approximate tax bill."""
    )
    page.figure("mroz-curve.png", curve(effects), "The wage effect in each specification")


def _steps(page: Page, fits: Fits) -> None:
    page.heading("Where the large responses come from")
    page.text(
        """Experience is a poor instrument, since women who like to work have more of it. With it the
        coefficient of the log wage is large, and a correction for selection takes that away again."""
    )
    rows = [
        [words, row, "{} ({})".format(*figures(ROWS[row][1])[0]), _coefficient(fits[row])]
        for row, words in _STEPS.items()
    ]
    page.table(["hours on the log wage", "table and row", "printed", "ours"], rows)


def _coefficient(fit: Fit) -> str:
    return f"{fit.params[_WAGE]:.0f} ({fit.bse[_WAGE]:.0f})"


def _baseline(page: Page, fits: Fits) -> None:
    page.heading("How he chose the instruments")
    page.text(
        """He raises the degree of a polynomial in age and schooling until an F test of the wage
        equation no longer rejects at 5%, and stops at the cubic. He prints only the decisions."""
    )
    rows = []
    for smaller, larger, rejects in NESTED:
        statistic, degrees, p = fits.nested_f(smaller, larger)
        decisions = ["rejected" if each else "kept" for each in (p < 0.05, rejects)]
        sets = [f"{row}: {ROWS[row][0].sets}" for row in (smaller, larger)]
        rows.append([*sets, f"{statistic:.2f} {degrees}", f"{p:.3f}", *decisions])
    page.table(["instruments", "against", "F (df)", "p", "ours", "his"], rows)


def _key(page: Page) -> None:
    page.heading("How to read the tables")
    page.text(
        """Each entry has the printed estimate (standard error) above ours. `=` is matched: within
        one in the last printed digit. `≈` is close: an estimate within a quarter of its printed
        error, or an error within 10%. `≠` is not reproducible. A letter gives the reason:"""
    )
    page.parts.append("\n".join(f"- **{letter}** {text}" for letter, text in REASONS.items()))
    page.text(
        """Instruments go by the names of Table V, which `datasets.mroz_instruments` takes. Other
        income is in thousands of dollars, and the variance, that of the reduced-form hours error,
        in millions. Least squares has HC0 errors and the multi-stage rows have Appendix 2's. The
        likelihoods have `cov_type="opg"`, which the paper doesn't mention but its figures show.
        Under "equality" are Mroz's decision, then the largest z among the printed differences and
        the p-value of `difference_test` on all the coefficients of hours."""
    )


def _strength(tables: Tables) -> None:
    tables.first_stages()
    sizes = [tables.fits[row].tests["first_stage"].statistic for row in WAGE_R_SQUARED]
    tables.page.text(
        f"""The first-stage F, robust to heteroskedasticity, runs from {min(sizes):.1f} to
        {max(sizes):.1f}. Below 10 instruments count as weak, a later rule than the paper: estimates
        then lean toward OLS, and intervals and tests are less exact than they look."""
    )


def _tobit(tables: Tables) -> None:
    result = difference_test(tables.fits["IX 3"], tables.fits["IX 1"])
    single = result.to_frame().p_value
    tables.page.text(
        f"""Between the Tobit and the multi-stage estimates, {(single < 0.05).sum()} of
        the {len(single)} coefficients differ at the 5% level when taken one at a time.
        Taken together their p-value is {result.pvalue:.2f}."""
    )


def _hessian(tables: Tables) -> None:
    fits, scores = tables.fits, []
    for row in ("1", "2"):
        rows = f"X {row}", f"IX {row}"
        for pair in ([fits[each] for each in rows], [fits.with_hessian(each) for each in rows]):
            result = difference_test(pair[0], pair[1], terms=_WAGE)
            scores.append(f"{result.params[_WAGE] / result.bse[_WAGE]:.2f}")
    tables.page.text(
        f"""The first two tests depend on how the information is estimated. With the Hessian, as
        Appendix 2 is written, in place of the scores' outer product, the z of the wage coefficient
        goes from {scores[0]} to {scores[1]} for the Tobit, and from {scores[2]} to {scores[3]} for
        the conditional Tobit."""
    )


def _taxes(tables: Tables) -> None:
    tables.page.text(
        f"""The marginal rate is Mroz's own. Tax paid is computed from the 1975 joint schedule on
        the couple's earnings; the marginal rate that this implies equals his for
        {share_matching_mtr():.1%} of the women."""
    )


def _rosen(tables: Tables) -> None:
    tables.rosen()
    tables.page.text(
        """The 5% critical value is 5.99. Our figures in this table rest on an approximate tax
        bill, so they are no evidence against Mroz's conclusion."""
    )


_COMMENTS = {"IV": _strength, "IX": _tobit, "XI": _hessian, "XIII": _taxes, "XIV": _rosen}


def _interval(fit: Fit, name: str, decimals: int) -> str:
    row = fit.effects().to_frame().loc[name]
    return "{:.{d}f} [{:.{d}f}, {:.{d}f}]".format(row.estimate, row.lower, row.upper, d=decimals)


def _posteriors(page: Page, fits: Fits, quick: bool) -> None:
    short = {"draws": 50, "tune": 100, "chains": 2, "search": False, "target_accept": 0.8}
    sampler: dict[str, Any] = short if quick else {"draws": 4000, "target_accept": 0.99}
    lines, posteriors = [], {}
    for table in ("IX", "X"):
        for row, kind in enumerate(("tobit", "conditional", "generalized"), 1):
            fit = fits.model(ROWS[f"{table} 1"][0], kind).fit("nuts", seed=1, **sampler)
            posteriors[table, kind], mixing = fit, fit.tidy()
            lines.append(
                [
                    kind,
                    "yes" if table == "X" else "no",
                    _coefficient(fits[f"{table} {row}"]),
                    _coefficient(fit),
                    _interval(fit, "wage_effect", 0),
                    _interval(fit, "income_effect", 1),
                    f"{mixing.r_hat.max():.3f}",
                    f"{mixing.ess_bulk.min():,.0f}",
                    "yes" if fit.converged else "no",
                ]
            )
    page.heading("Posteriors")
    page.text(
        f"""The three likelihoods on the instruments of Tables IX and X, with the default priors
        and {sampler["draws"]:,} draws a chain from seed 1. Effects are posterior means with 95%
        intervals, in hours a year for $1 an hour and for $1,000 a year. The classical estimate is
        maximum likelihood, or for the generalized model the two-step."""
    )
    header = [
        "kind",
        "experience",
        "log wage, classical",
        "posterior",
        "wage effect",
        "income effect",
    ]
    page.table([*header, "largest R-hat", "least ESS", "converged"], lines)
    tobit = posteriors["X", "tobit"]
    flat = dict.fromkeys([_WAGE, "sigma", "rho_wage_hours", ("hours", "Intercept")], Prior("Flat"))
    loose = tobit.model.fit("nuts", seed=1, priors=flat, **sampler)
    page.text(
        f"""With experience, the Tobit's wage coefficient has its maximum likelihood at
        {fits["X 1"].params[_WAGE]:.0f} and its posterior mean at {tobit.params[_WAGE]:.0f}. Flat
        priors on it, the intercept, sigma and the correlation give {loose.params[_WAGE]:.0f}. A
        large coefficient pins the wage equation down tightly, and with many weak instruments such
        a narrow region holds little of the posterior."""
    )
