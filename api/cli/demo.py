"""`selectivity demo`: the textbook wage equation on Mroz's data, three ways."""

import sys
from argparse import Namespace

import selectivity
from selectivity.data.files.atomic import destination, folder, replacing
from selectivity.inference.core.display import wrapped


def run(arguments: Namespace) -> int:
    path = folder(arguments.output) / "ppc.png"
    destination(path)
    outcome = "lwage ~ educ + exper + expersq"
    selection = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
    print("Wages of married women in 1975 (Mroz 1987), seen only for those who worked.")
    print(f"  outcome:   {outcome}\n  selection: {selection}\n", flush=True)
    model = selectivity.Heckman(outcome, selection, selectivity.datasets.mroz())
    twostep, mode, posterior = (model.fit(method, seed=1) for method in ("twostep", "map", "nuts"))
    print(selectivity.compare(twostep, mode, posterior), flush=True)
    check = selectivity.ppc(posterior)
    print(f"\n{wrapped(f'Posterior predictive check: {check.verdict}')}", flush=True)
    with replacing(path) as scratch:
        selectivity.plot_ppc(check).savefig(scratch)
    print(f"Wrote {path}", file=sys.stderr)
    return 0
