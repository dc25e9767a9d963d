"""The options of the commands, as tables. A test holds them to the functions' signatures."""

import argparse
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

type Options = Mapping[str, Mapping[str, Any]]


def option(metavar: str, text: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **more}


def formula(text: str, required: bool = True, **more: Any) -> dict[str, Any]:
    return option("FORMULA", text, required=required, **more)


def switch(name: str, text: str) -> dict[str, Any]:
    """A flag that turns a default of True off."""
    return {"flag": name, "action": "store_const", "const": False, "help": text}


def enable(text: str) -> dict[str, Any]:
    return {"action": "store_const", "const": True, "help": text}


def repeatable(metavar: str, text: str) -> dict[str, Any]:
    return option(metavar, f"{text}; repeatable", action="append")


def flag(name: str, settings: Mapping[str, Any]) -> str:
    return settings.get("flag", "--" + name.replace("_", "-"))


def _header(text: str) -> int | str:
    if not re.fullmatch(r"\d+|none", text.lower()):
        raise argparse.ArgumentTypeError(f"give a row's number or 'none', not {text!r}")
    return int(text) if text.isdigit() else "none"


@dataclass(frozen=True)
class Command:
    """One model. `arguments` go to its constructor, and `options` to its own methods."""

    model: str
    summary: str
    methods: str
    example: str
    arguments: Options
    options: Options = field(default_factory=dict)
    bootstrapped: tuple[str, ...] = ()
    """The methods whose errors come from a bootstrap by default."""


WEIGHTS: Options = {
    "weights": option("COLUMN", "a column of weights"),
    "weight_type": option("TYPE", "frequency or sampling"),
}
SAMPLE: Options = {
    **WEIGHTS,
    "collinear": option("WHAT", "raise (the default), or drop the terms that add nothing"),
}
FIT: Options = {
    "seed": option("N", "makes draws and resampling repeatable", type=int),
    "cov_type": option("TYPE", "oim, opg, robust, cluster or bootstrap"),
    "cluster": option(
        "COLUMN", "cluster the errors by this column; twice for two ways", action="append"
    ),
    "strata": option("COLUMN", "a survey's strata"),
    "replications": option("N", "of the bootstrap", type=int),
    "n_jobs": option("N", "worker processes of the bootstrap", type=int),
    "search": switch("--no-search", "report the nearest maximum, as Stata and R do"),
    "priors": option(
        "NAME=PRIOR",
        "such as 'outcome:educ=Normal(mu=0, sigma=0.1)', or 'default' or 'wide'; repeatable. "
        "With it, map is no longer maximum likelihood",
        flag="--prior",
        action="append",
    ),
    "fixed": option(
        "NAME=VALUE", "hold a parameter in map, as in rho=0; repeatable", action="append"
    ),
    "start": option("NAME=VALUE", "climb from here, as in rho=0.5; repeatable", action="append"),
    "draws": option("N", "of each chain of nuts; the effective number for laplace", type=int),
    "tune": option("N", "warm-up draws of each chain", type=int),
    "chains": option("N", "of nuts", type=int),
    "target_accept": option("P", "raise toward 1 against divergences", type=float),
    "backend": option("NAME", "of nuts: nutpie, or pymc to sample through pm.sample"),
    "progress": {
        "action": argparse.BooleanOptionalAction,
        "help": "progress bars (by default only in a terminal)",
    },
}
READING: Options = {
    "encoding": option("NAME", "the code page, such as cp1250"),
    "sep": option("CHAR", "between fields; also 'tab' or 'space'"),
    "decimal": option("CHAR", "the decimal mark"),
    "thousands": option("CHAR", "the character that groups digits"),
    "header": option("ROW", "the row of names, counted from 0, or 'none'", type=_header),
    "sheet": option("SHEET", "an Excel sheet or an R data frame: its name, or position from 0"),
    "dates": enable("read Stata's dates as dates"),
    "na_values": option(
        "[COLUMN=]MARK", "a mark of missing values, as in wage=-99; repeatable", action="append"
    ),
    "keep_default_na": switch("--no-default-na", "only empty cells and --na-values are missing"),
}
AFTER: Options = {
    "margins": repeatable("KIND", "average marginal effects on a prediction, such as expected"),
    "means": repeatable("KIND", "a prediction's mean"),
    "variables": repeatable("COLUMN", "whose margins to show (default: all)"),
    "at": repeatable("COLUMN=A,B", "values to set on every row, or the word means"),
    "by": repeatable("COLUMN", "average over each of its groups"),
    "form": option("FORM", "of margins: dydx (the default), eyex, eydx or dyex"),
    "levels": enable("of the outcome itself, where the model has its log"),
    "uncertainty": option("HOW", "delta, draws or population"),
    "combine": repeatable("EXPRESSION", "a function of the parameters, such as '4 * outcome:educ'"),
    "test": repeatable("RESTRICTIONS", "a Wald test, as of 'rho = 0', an equation or a factor"),
    "probability": repeatable("STATEMENT", "its posterior probability, as of 'rho > 0'"),
    "plot_predictions": {
        "nargs": 2,
        "metavar": ("COLUMN", "FILE.png"),
        "help": "draw the last method's mean along a variable, of the first kind in --means",
    },
    "compact": enable("one line a parameter"),
}
JOURNAL: Options = {
    "table": option("FILE", "write a journal's table: .tex, .docx, .xlsx, .md or .html"),
    "keep": repeatable("NAME", "a row to show"),
    "drop": repeatable("NAME", "a row to leave out"),
    "first": repeatable("NAME", "a row to put first"),
    "rename": repeatable("NAME=WORDS", "words for a parameter, variable or equation"),
    "indicate": repeatable("WORDS=NAME", "a row of yes and no in the place of a factor"),
    "statistics": {
        **repeatable("NAME", "such as N, selected, llf, aic or rho"),
        "flag": "--statistic",
    },
    "stars": enable("for p below 0.1, 0.05 and 0.01"),
    "intervals": enable("in the place of standard errors"),
    "title": option("WORDS", "the caption"),
}
LEE_BOUNDS: Options = {
    "outcome": option("COLUMN", "missing where unselected; or as in 'log(wage)'", required=True),
    "treatment": option("COLUMN", "the randomised 0/1 treatment", required=True),
    "by": option("COLUMN", "tighten the bounds within its cells; repeatable", action="append"),
}

_OUTCOME = {"outcome": formula("the outcome equation, such as 'y ~ x'")}
_SELECTION = {"selection": formula("the equation of the 0/1 indicator that the outcome is seen")}
_PANEL = {
    "entity": option("COLUMN", "in a panel, the column that identifies a person"),
    "time": option("COLUMN", "the column of periods"),
    "effects": option("KIND", "random (the default in a panel) or pooled"),
    "mundlak": switch("--no-mundlak", "leave out the regressors' person means"),
}
_ERRORS = {
    "errors": option(
        "[EQUATION=]SHAPE",
        "normal (the default), sinh_arcsinh, johnson_su or spline; repeatable by equation",
        action="append",
    )
}
_KINDS = "or probit, ordered, interval or count for an outcome of that kind"
_FAMILY = {
    "family": option("NAME", f"normal (the default), {_KINDS}"),
    "exposure": option("COLUMN", "to which a count's mean is proportional"),
}
_COPULA = {
    "copula": option(
        "NAME", "gaussian (the default), frank, or clayton, gumbel or joe with any of 90, 180, 270"
    )
}
_LINK = {"link": option("NAME", "of twostep's first step: normal, logistic or lognormal")}
_BY_PERIOD = {"by_period": enable("in a panel's twostep, a probit for each period")}
_POOLED = {**_PANEL, "effects": option("KIND", "pooled, the default in a panel")}
_ORDER = {"order": option("N", "of series' polynomial (default: cross-validated)", type=int)}
_NODES = {"nodes": option("N", "quadrature nodes for each person effect, in map", type=int)}
_WAGE = '--outcome "lwage ~ educ + exper" --selection "inlf ~ educ + exper + age + kidslt6"'

COMMANDS = {
    "heckman": Command(
        "Heckman",
        "an outcome that is seen only for a selected sample",
        "ols, probit, twostep, series, map, laplace, nuts",
        f"{_WAGE} --method twostep,map,nuts --report out.html",
        {
            **_OUTCOME,
            **_SELECTION,
            **_FAMILY,
            "family": option("NAME", f"normal (the default), student_t, {_KINDS}"),
            "outcome_variance": formula("terms of the outcome's log variance", required=False),
            **_ERRORS,
            **_COPULA,
            **_PANEL,
        },
        {
            **_LINK,
            "gls": enable("in twostep, generalised least squares for the second step"),
            **_BY_PERIOD,
            **_ORDER,
            **_NODES,
        },
    ),
    "endogenous-heckman": Command(
        "EndogenousHeckman",
        "selection with continuous endogenous regressors",
        "ols, fe, fe2sls, twostep, series, liml, map, laplace, nuts",
        f'{_WAGE} --endogenous "educ ~ exper + age + kidslt6 + motheduc + fatheduc"',
        {
            **_OUTCOME,
            **_SELECTION,
            "endogenous": formula("a first stage; repeat for each regressor", action="append"),
            **_FAMILY,
            **_ERRORS,
            **_POOLED,
        },
        {
            "second_step": option("NAME", "of twostep: control_function or 2sls"),
            **_BY_PERIOD,
            **_ORDER,
        },
    ),
    "labor-supply": Command(
        "LaborSupply",
        "hours of work with an endogenous wage",
        "ols, 2sls, twostep, map, laplace, nuts",
        '--hours "hours ~ lwage + kidslt6" --wage "lwage ~ kidslt6 + educ + exper" --method 2sls,map',
        {
            "hours": formula("hours, with the log wage among the regressors"),
            "wage": formula("the log wage on all instruments"),
            "selection": formula(
                "working; by default hours > 0 on the instruments", required=False
            ),
            "kind": option("KIND", "generalized (the default), tobit or conditional"),
            **_ERRORS,
        },
        _LINK,
    ),
    "klein-vella": Command(
        "KleinVella",
        "an endogenous regressor, identified by heteroskedasticity",
        "ols, twostep, semiparametric, map, laplace, nuts",
        '--outcome "lwage ~ educ + exper" --endogenous "educ ~ exper" '
        '--outcome-variance "~ exper" --endogenous-variance "~ age + city"',
        {
            **_OUTCOME,
            "endogenous": formula("the equation of the endogenous regressor"),
            "outcome_variance": formula("terms of the outcome's log variance, such as '~ age'"),
            "endogenous_variance": formula("terms of the regressor's log variance"),
            **_ERRORS,
        },
        {
            "variance_from": option("NAME", "of twostep: residuals or control"),
            "bandwidth": option("H", "of semiparametric's kernel, in sds of the index", type=float),
            "trim": option("P", "of semiparametric: the share cut from each tail", type=float),
            "anchors": {**repeatable("INDEX=TERM", "whose coefficient is one"), "flag": "--anchor"},
        },
        bootstrapped=("twostep", "semiparametric"),
    ),
    "endogenous-treatment": Command(
        "EndogenousTreatment",
        "a binary endogenous treatment, with selection and panels",
        "ols, fe, fe2sls, heckman, twostep, map, laplace, nuts",
        '--outcome "lwage ~ union + exper" --treatment "union ~ exper + south" '
        '--selection "inlf ~ union + exper + kidslt6" --entity id --time year',
        {
            **_OUTCOME,
            "treatment": formula("the equation of the 0/1 treatment"),
            "selection": formula(
                "the indicator that the outcome is seen, if it isn't always", required=False
            ),
            **_FAMILY,
            **_ERRORS,
            **_PANEL,
        },
        {
            "by_regime": {
                "action": argparse.BooleanOptionalAction,
                "help": "in twostep, separate correction terms for treated and untreated",
            },
            **_NODES,
        },
    ),
    "switching": Command(
        "Switching",
        "an outcome equation for each of two chosen regimes",
        "ols, twostep, map, laplace, nuts",
        '--outcome "lwage ~ educ + exper" --selection "union ~ educ + exper + south"',
        {
            "outcome": formula("of both regimes; or twice, regime 0's first", action="append"),
            "selection": formula("the equation of the 0/1 regime"),
            **_ERRORS,
            **_COPULA,
        },
    ),
    "system": Command(
        "System",
        "any recursive mix of selection, treatments and endogenous regressors",
        "twostep, map, laplace, nuts",
        '--equation "works: inlf ~ educ + age + kidslt6; kind=binary" '
        '--equation "births: kids ~ educ + age; kind=count; seen=works:1"',
        {
            "equation": formula(
                "'NAME: FORMULA', then any of '; kind=KIND', '; seen=NAME:VALUE,...', '; lower=X', "
                "'; upper=X' and '; exposure=COLUMN'; repeat for each equation",
                action="append",
            ),
            "uncorrelated": option(
                "NAME,NAME", "two equations whose errors are; repeatable", action="append"
            ),
            **_ERRORS,
            **_POOLED,
        },
    ),
}
