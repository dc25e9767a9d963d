"""The columns that were made by hand, for a fit that is saved without the rows that show them."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from selectivity.data.identities import Dummies, Identities, Level, Power, Product
from selectivity.inference.storage.values import from_json, to_json


def describe_identities(identities: Identities) -> dict[str, Any]:
    def factor(each: Power | Level) -> dict[str, Any]:
        return {name: to_json(value) for name, value in asdict(each).items()}

    products = {
        name: asdict(each) | {"factors": [*map(factor, each.factors)]}
        for name, each in identities.products.items()
    }
    dummies = [{"columns": list(each.columns), "base": each.base} for each in identities.dummies]
    return {"products": products, "dummies": dummies}


def saved_identities(model: Mapping[str, Any]) -> Identities | None:
    """None for a file from before they were saved."""
    if (entry := model.get("identities")) is None:
        return None

    def factor(fields: Mapping[str, Any]) -> Power | Level:
        values = {name: from_json(value) for name, value in fields.items()}
        return Level(**values) if "value" in values else Power(**values)

    products = {
        name: Product(**each | {"factors": tuple(map(factor, each["factors"]))})
        for name, each in entry["products"].items()
    }
    dummies = (Dummies(tuple(each["columns"]), each["base"]) for each in entry["dummies"])
    return Identities(products, tuple(dummies))
