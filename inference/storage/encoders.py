"""What a formula learnt from the data, in a form that doesn't depend on formulaic's classes."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term

from selectivity.data import formulas, syntax
from selectivity.data.encoding import Encoder, evaluate, term_variables, transforms
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, OptionError
from selectivity.data.frames import pull
from selectivity.data.released import States, first_reading
from selectivity.inference.storage.values import from_json, to_json

_METHODS = {"column": "lookup", "expression": "python", "constant": "literal"}
_KINDS = {method: kind for kind, method in _METHODS.items()}


def describe(encoder: Encoder) -> dict[str, Any]:
    """An equation's terms, levels, centres and knots, as JSON."""
    spec = encoder.spec
    terms = [
        {
            "factors": [[each.expr, _KINDS[each.eval_method.value]] for each in entry.term.factors],
            "blocks": [
                {
                    "factors": [[each.factor.expr, bool(each.reduced)] for each in block.factors],
                    "multiplier": to_json(block.scale),
                }
                for block in entry.scoped_terms
            ],
            "columns": list(entry.columns),
        }
        for entry in spec.structure
    ]
    return {
        "terms": terms,
        "levels": {name: to_json(list(levels)) for name, levels in encoder.categories.items()},
        "transforms": {
            call: {name: to_json(value) for name, value in state.items()}
            for call, state in spec.transform_state.items()
        },
        "value_labels": to_json(_labels_in_use(encoder)),
        "omitted": list(encoder.omitted),
        "reading": 1 if encoder.first_reading else 2,
    }


def _labels_in_use(encoder: Encoder) -> dict[str, dict[Any, str]]:
    """Only the labels that name a level: the others would tell what else the data holds."""
    levels = {level for each in encoder.categories.values() for level in each}
    return {
        # A labelled column's levels are text even if no label applies, so one entry must stay.
        column: {code: name for code, name in names.items() if name in levels} or {None: ""}
        for column, names in encoder.labels.items()
        if names and len(set(names.values())) == len(names)
    }


def expressions(description: Mapping[str, Any]) -> list[str]:
    """Everything in a description that the encoder may evaluate."""
    factors = [pair for term in description["terms"] for pair in term["factors"]]
    columns = {text for text, kind in factors if kind == "column"}
    evaluated = [text for text, kind in factors if kind != "column"]
    # The levels of a column are looked up; those of anything else are computed.
    return evaluated + [name for name in description["levels"] if name not in columns]


def rebuild(description: Mapping[str, Any], role: str) -> Encoder:
    """The inverse of `describe`."""
    structure = []
    for entry in description["terms"]:
        factors = {
            text: Factor(text, eval_method=_METHODS[kind]) for text, kind in entry["factors"]
        }
        blocks = [
            ScopedTerm(
                [
                    ScopedFactor(EvaluatedFactor(factors[text], None), reduced)
                    for text, reduced in block["factors"]
                ],
                from_json(block["multiplier"]),
            )
            for block in entry["blocks"]
        ]
        structure.append(EncodedTermStructure(Term(factors.values()), blocks, entry["columns"]))
    states = {
        call: {name: from_json(value) for name, value in state.items()}
        for call, state in description["transforms"].items()
    }
    terms = SimpleFormula([entry.term for entry in structure])
    spec = ModelSpec(
        formula=terms,
        na_action="ignore",
        structure=structure,
        transform_state=states if "reading" in description else _renamed(states, terms),
        encoder_state={
            name: (Factor.Kind.CATEGORICAL, {"categories": from_json(levels)})
            for name, levels in description["levels"].items()
        },
    )
    first_reading = description.get("reading", 1) == 1
    omitted = tuple(description.get("omitted", ()))
    return Encoder(role, spec, from_json(description["value_labels"]), first_reading, omitted)


def _renamed(states: States, terms: SimpleFormula) -> States:
    """The first release filed center(`a b`) as center(a_b), with ten letters more if that was taken."""
    renamed, taken = {}, term_variables(terms)
    for call in transforms(terms):
        text, typed = syntax.masked(call)
        patterns = {}
        for stand_in, word in typed.items():
            name = re.sub(r"\W|^(?=\d)", "_", word.strip("`"))
            patterns[stand_in] = f"{name}(_[a-z]{{10}})" + ("" if name in taken else "?")
        pattern = syntax.unmasked(re.escape(ast.unparse(ast.parse(text))), patterns)
        if old := [each for each in states if re.fullmatch(pattern, each)]:
            renamed[call] = states[old[0]]
    return renamed


@contextmanager
def as_saved(
    encoders: Mapping[str, Encoder], equations: Sequence[Equation], frame: pd.DataFrame
) -> Iterator[pd.DataFrame]:
    """Within this, a model built on the frame that it gives has the saved fit's regressors."""
    if not any(each.first_reading for each in encoders.values()):
        yield frame
        return
    for each in equations:
        if each.parsed.computed and each.response not in frame:
            frame = _with_first_left_side(frame, each)
    with first_reading({name: each.spec.transform_state for name, each in encoders.items()}):
        yield frame


def _with_first_left_side(frame: pd.DataFrame, equation: Equation) -> pd.DataFrame:
    """A column named like a left side takes its place, so one is added if the reading has changed."""
    inputs = pull(frame, equation.inputs, equation.role)
    then = evaluate(equation.response, inputs, equation.role, first_reading=True).astype(float)
    then = then.mask(equation.missing(inputs))
    with suppress(DataError):
        if np.array_equal(then, equation.read(frame)[0], equal_nan=True):
            return frame
    return frame.assign(**{equation.response: then})


def refuse_learnt_knots(encoder: Encoder) -> None:
    """A spline's default knots are the least, greatest and quantile rows of the data."""
    for call, state in encoder.spec.transform_state.items():
        nodes = ast.walk(formulas.syntax_tree(call)[0])
        typed = {node.value for node in nodes if isinstance(node, ast.Constant)}
        if any(abs(knot) not in typed for knot in np.ravel(state.get("knots", ()))):
            raise OptionError(
                f"{call} in {encoder.role} took its knots and bounds from rows of the data, and "
                "data=False would still publish them. Give round numbers in the formula, as in "
                "bs(age, knots=[35, 50], lower_bound=18, upper_bound=70), and fit again."
            )
