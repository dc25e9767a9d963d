"""What `selectivity fit` shows of its fits: the table, what follows from them, and files."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import selectivity
from selectivity.cli import values
from selectivity.cli.options import AFTER, JOURNAL, flag
from selectivity.data.errors import OptionError, count, quoted
from selectivity.data.files.atomic import replacing
from selectivity.inference.core.display import wrapped
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.result import tail_share
from selectivity.inference.effects.results import Effects
from selectivity.inference.fit import Fit
from selectivity.reports.columns import Column, aligned_keys, labelled
from selectivity.reports.tables.comparison import compare, facts

_EXPORTS = {".tex": "latex", ".docx": "docx", ".xlsx": "excel", ".md": "markdown", ".html": "html"}
_AVERAGES = ("margins", "means", "plot_predictions")
_NEEDS = {
    **dict.fromkeys(["at", "by", "levels"], _AVERAGES),
    **dict.fromkeys(["variables", "form"], ("margins",)),
    **dict.fromkeys(JOURNAL.keys() - {"table"}, ("table",)),
}


@dataclass(frozen=True)
class Output:
    """`given` has the options of `AFTER` and `JOURNAL`, and `layout` those that all tables share."""

    form: str
    layout: Mapping[str, Any]
    given: Mapping[str, Any]

    @classmethod
    def of(cls, arguments: Namespace) -> "Output":
        """Checks all that can be checked before the fits."""
        layout = values.given(arguments, ["equations", "alpha", "digits"])
        given, form = values.given(arguments, [*AFTER, *JOURNAL]), arguments.format or "text"
        tail_share(layout.get("alpha", 0.05))
        count("digits", layout.get("digits", 4), 2)
        if form in ("csv", "json"):
            if "digits" in layout and arguments.report is None and "table" not in given:
                raise OptionError(f"--format {form} is never rounded. Leave --digits out.")
            if "compact" in given:
                raise OptionError(f"--format {form} has every number. Leave --compact out.")
        if form not in ("text", "json") and ({"test", "probability"} & given.keys()):
            raise OptionError("--test and --probability need --format text or json.")
        if "equations" in layout:
            layout["equations"] = values.listed(layout["equations"])
        known = {**AFTER, **JOURNAL}
        for name in given.keys() & _NEEDS.keys():
            if given.keys().isdisjoint(_NEEDS[name]):
                needed = " or ".join(flag(each, known[each]) for each in _NEEDS[name])
                raise OptionError(f"{flag(name, known[name])} needs {needed}.")
        if "table" in given and Path(given["table"]).suffix not in _EXPORTS:
            raise OptionError(f"--table takes a file that ends in one of {quoted(_EXPORTS)}.")
        if "at" in given:
            given["at"] = values.settings(given["at"])
        for name in given.keys() & {"rename", "indicate"}:
            given[name] = values.words(f"--{name}", given[name])
        if "plot_predictions" in given and Path(given["plot_predictions"][1]).suffix not in (
            ".png",
            ".pdf",
            ".svg",
        ):
            raise OptionError("--plot-predictions takes a variable and a .png, .pdf or .svg file.")
        return cls(form, layout, given)

    @property
    def alpha(self) -> float:
        return self.layout.get("alpha", 0.05)

    @property
    def files(self) -> list[str]:
        return [*self._only("table").values(), *self.given.get("plot_predictions", [])[1:]]

    def _only(self, *names: str) -> dict[str, Any]:
        return {name: self.given[name] for name in names if name in self.given}

    def effects(self, fit: Fit) -> Effects | None:
        own = fit.__headlines__()
        if "uncertainty" not in self.given:
            # Programs read a CSV's rows as the parameters, so there the effects must be asked for.
            unasked = self.form == "csv" and "effects" not in self.layout.get("equations", ())
            return None if unasked else own
        if own is None and self.given.keys().isdisjoint([*_AVERAGES, "combine"]):
            raise OptionError(
                "--uncertainty needs --margins, --means, --combine or a model's effects."
            )
        return own and fit.effects(**self._only("uncertainty"))

    def asked(self, fit: Fit) -> list[Effects]:
        """The margins, means and combinations."""
        shared = {"alpha": self.alpha, **self._only("at", "by", "levels", "uncertainty")}
        own = self._only("variables", "form")
        found = [fit.margins(kind, **shared, **own) for kind in self.given.get("margins", ())]
        found += [fit.means(kind, **shared) for kind in self.given.get("means", ())]
        if "combine" in self.given:
            # A function of the parameters alone is the same in the population.
            how = {k: v for k, v in self._only("uncertainty").items() if v != "population"}
            found.append(fit.combine(self.given["combine"], alpha=self.alpha, **how))
        return found

    def write(self, fits: Sequence[Fit], columns: Sequence[Column]) -> None:
        if "table" in self.given:
            options = self._only(*(JOURNAL.keys() - {"table"})) | dict(self.layout)
            # --order is the series' polynomial.
            options["order"] = options.pop("first", None)
            if "intervals" not in options:
                options.pop("alpha", None)
            export = _EXPORTS[Path(self.given["table"]).suffix]
            getattr(selectivity.table(*columns, **options), f"to_{export}")(self.given["table"])
        if "plot_predictions" in self.given:
            variable, path = self.given["plot_predictions"]
            options = self._only("at", "by", "levels", "uncertainty")
            kind = self.given.get("means", [None])[0]
            figure = selectivity.plot_predictions(
                fits[-1], variable, kind=kind, alpha=self.alpha, **options
            )
            with replacing(path) as scratch:
                figure.savefig(scratch, dpi=200)
        for path in self.files:
            print(f"Wrote {path}", file=sys.stderr)

    def text(self, fits: Sequence[Fit], columns: Sequence[Column], asked: Sequence[Effects]) -> str:
        if self.form == "json":
            return self._json(fits, columns)
        comparison = compare(*columns, **self.layout, **self._only("compact"))
        if self.form != "text":
            return getattr(comparison, f"to_{self.form}")()
        if len(fits) == 1 and not (self.layout or self._only("compact", "uncertainty")):
            parts = [fits[0].summary(), *asked, *map(wrapped, self._answers(fits[0]))]
            return "\n\n".join(map(str, parts))
        lines = []
        for name, fit in zip(labelled(fits, None), fits, strict=True):
            said = [*result_of(fit).notes, *fit.tests.values(), *self._answers(fit)]
            lines += [f"{name}:", *(f"  {each}" for each in said)]
        return "\n".join([str(comparison), "", *map(wrapped, lines)])

    def _chances(self, fit: Fit) -> dict[str, float]:
        asked = self.given.get("probability", ()) if result_of(fit).draws is not None else ()
        return {text: fit.probability(text) for text in asked}

    def _answers(self, fit: Fit) -> list[str]:
        tests = [str(fit.wald_test(text)) for text in self.given.get("test", ())]
        return tests + [f"P({text}) = {p:.3f}" for text, p in self._chances(fit).items()]

    def _json(self, fits: Sequence[Fit], columns: Sequence[Column]) -> str:
        named = labelled(columns, None)
        shown = {key[0] for key in aligned_keys(named, self.layout.get("equations"))}
        entries = []
        for fit, column in zip(fits, columns, strict=True):
            rows = column.tidy(self.alpha).reset_index().to_dict("records")
            params, derived = rows[: len(fit.params)], rows[len(fit.params) :]
            tests = fit.tests | {text: fit.wald_test(text) for text in self.given.get("test", ())}
            entries.append(
                {
                    **_plain(facts(column.result)),
                    "seed": column.result.seed,
                    "alpha": self.alpha,
                    "diagnostics": list(column.diagnostics),
                    "params": [_plain(row) for row in params if row["equation"] in shown],
                    "effects": [*map(_plain, derived)],
                    "tests": {name: _plain(asdict(test)) for name, test in tests.items()},
                    "probabilities": self._chances(fit),
                }
            )
        return json.dumps(entries, indent=2, allow_nan=False)


def _plain(record: Mapping[Any, Any]) -> dict[str, Any]:
    """JSON has no NaN."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in record.items()
    }
