"""Words for the parameters in a paper's table or figure."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError, suggestion
from selectivity.inference.core.parameters import plain
from selectivity.inference.core.result import Result
from selectivity.inference.effects.prediction import is_probability
from selectivity.inference.table_plugin import outcome_name
from selectivity.reports.columns import Columns

# A colon inside brackets belongs to a level or a call.
_FACTORS = re.compile(r"(?:[^:\[(]|\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\))+")
_LEVEL = re.compile(
    r"(?:(?:C|factor)\(`?(?P<inner>[^,`]+)`?(?:,.*)?\)|(?P<bare>.+?))\[(?:T\.)?(.*)\]"
)
_POWER = re.compile(r"I\(`?(.+?)`? ?(?:\*\*|\^) ?([23])\)")
_LOG = re.compile(r"(?:np\.)?log\(`?(.+?)`?\)")
_WHO = {
    "selected": " among the selected",
    "unselected": " among the unselected",
    "expected": ", with 0 where it is unseen",
}


@dataclass(frozen=True)
class Names:
    """Words for terms: the user's `renamed` ones, and else from the data's `labels` of variables."""

    renamed: Mapping[str, str]
    labels: Mapping[str, str]

    @classmethod
    def of(cls, columns: Columns, keys: Sequence[Key], rename: Any, use_labels: bool) -> "Names":
        if not isinstance(rename, Mapping):
            raise OptionError("rename= takes a dictionary, such as {'educ': 'Years of schooling'}.")
        problems = [each.result.problem for each in columns.values()]
        known = [x for key in keys for x in (*key, ":".join(key))]
        known += [e.response for each in problems for e in each.equations if e.response]
        known += [x for each in problems for e in each.encoders.values() for x in e.variables]
        renamed = {}
        for name, text in rename.items():
            spelled = ":".join(name) if isinstance(name, tuple) else str(name)
            if plain(spelled) not in map(plain, known):
                raise OptionError(
                    f"rename= names {name!r}, which no result has. {suggestion(spelled, known)}"
                )
            renamed[plain(spelled)] = str(text)
        sources = [each.sample.source for each in problems if use_labels and each.data is not None]
        labels = {
            k: v for x in sources[::-1] for k, v in x.attrs.get("variable_labels", {}).items()
        }
        return cls(renamed, {"Intercept": "Constant", **labels})

    def row(self, key: Key) -> str:
        for name in (":".join(key), key[1]):
            if plain(name) in self.renamed:
                return self.renamed[plain(name)]
        factors = _FACTORS.findall(key[1])
        if key[0] == "error" or ":".join(factors) != key[1]:
            return key[1]
        return " \u00d7 ".join(map(self.term, factors))

    def heading(self, equation: str, side: str) -> str:
        """`side` is its left side, if the results agree on it."""
        if plain(equation) in self.renamed:
            return self.renamed[plain(equation)]
        if equation == side:
            return self.term(side)
        title = "Error distribution" if equation == "error" else equation[:1].upper() + equation[1:]
        return f"{title}: {self.term(side)}" if side else title

    def prediction(self, fit: Result, kind: str, levels: bool) -> str:
        """Such as "mean Hourly wage among the selected"."""
        side = outcome_name(fit)
        rulers = [each.response for each in fit.problem.equations if each.name == "selection"]
        if kind == "probability" and rulers:
            return f"probability of {self.term(rulers[0])}"
        if kind not in ("linear", "mean", "outcome_probability", *_WHO):
            return f"prediction {kind!r}" + " in levels" * levels
        words, inner = self.term(side), _LOG.fullmatch(side)
        if levels:
            words = self.term(inner[1]) if inner else f"exp({words})"
        regimes = sum(each.response == side for each in fit.problem.equations) > 1
        who = "" if regimes and kind == "expected" else _WHO.get(kind, "")
        start = (
            "probability of" if is_probability(fit.problem, kind) and kind != "linear" else "mean"
        )
        binary = any(e.response == side and e.kind != "continuous" for e in fit.problem.equations)
        return f"{'index of' if binary and kind == 'linear' else start} {words}{who}"

    def term(self, text: str) -> str:
        if (name := self.renamed.get(plain(text), self.labels.get(text.strip("`")))) is not None:
            return str(name)
        if found := _LEVEL.fullmatch(text):
            variable = self.term(found["inner"] or found["bare"])
            return variable if found[3] == "True" else f"{variable}: {found[3]}"
        if (found := _POWER.fullmatch(text)) and found[1].isidentifier():
            return f"{self.term(found[1])}, {'squared' if found[2] == '2' else 'cubed'}"
        if found := _LOG.fullmatch(text):
            return f"log({self.term(found[1])})"
        if " = " in text and text.partition(" = ")[0].isidentifier():
            return re.sub(r"\w+(?= = )", lambda name: self.term(name[0]), text)
        return text.strip("`")
