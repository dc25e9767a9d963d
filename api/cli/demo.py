"""`selectivity demo`: Mroz's wage equation three ways, a check that fails, and its cure."""

import sys
from argparse import Namespace
from pathlib import Path

import selectivity
from selectivity.data.files.atomic import destination, folder, replacing
from selectivity.inference.core.display import wrapped
from selectivity.inference.fit import Fit


def run(arguments: Namespace) -> int:
    before, after = (folder(arguments.output) / name for name in ("ppc.png", "ppc-mended.png"))
    for path in (before, after):
        destination(path)
    outcome = "lwage ~ educ + exper + expersq"
    selection = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
    print("Wages of married women in 1975 (Mroz 1987), seen only for those who worked.")
    print(f"  outcome:   {outcome}\n  selection: {selection}\n", flush=True)
    mroz = selectivity.datasets.mroz()
    model = selectivity.Heckman(outcome, selection, mroz)
    twostep, mode, posterior = (model.fit(method, seed=1) for method in ("twostep", "map", "nuts"))
    print(selectivity.compare(twostep, mode, posterior), flush=True)
    _check(posterior, before)

    print("\nThe same model with errors='sinh_arcsinh':\n", flush=True)
    mended = selectivity.Heckman(outcome, selection, mroz, errors="sinh_arcsinh").fit(
        "nuts", seed=1
    )
    labels, equations = ["normal", "sinh-arcsinh"], ["outcome", "error"]
    print(selectivity.compare(posterior, mended, labels=labels, equations=equations), flush=True)
    _check(mended, after)
    return 0


def _check(posterior: Fit, path: Path) -> None:
    check = selectivity.ppc(posterior)
    print(f"\n{wrapped(f'Posterior predictive check: {check.verdict}')}", flush=True)
    with replacing(path) as scratch:
        selectivity.plot_ppc(check).savefig(scratch)
    print(f"Wrote {path}", file=sys.stderr)
