"""`selectivity lee-bounds`."""

import json
from argparse import Namespace

import selectivity
from selectivity.cli import values
from selectivity.cli.fit import read_file
from selectivity.cli.options import LEE_BOUNDS, WEIGHTS


def run(arguments: Namespace) -> int:
    options = values.given(arguments, [*LEE_BOUNDS, *WEIGHTS])
    bounds = selectivity.lee_bounds(data=read_file(arguments), **options)
    if arguments.format != "json":
        print(bounds)
        return 0
    entry = {
        "params": bounds.params.to_dict(),
        "bse": bounds.bse.to_dict(),
        "conf_int": bounds.conf_int().to_dict(),
        "trimmed": bounds.trimmed,
        "nobs": bounds.nobs,
        "notes": list(bounds.notes),
        "diagnostics": list(bounds.warnings),
    }
    print(json.dumps(entry, indent=2, allow_nan=False))
    return 0
