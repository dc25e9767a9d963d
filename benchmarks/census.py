"""Census-size fits against gretl's `heckit`, each in a process of its own."""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import selectivity as sl

ROWS, REPEATS = 1_000_000, 3
X = [f"x{k}" for k in range(10)]
# With their constants, 11 outcome and 12 selection regressors.
OUTCOME, SELECTION = "y ~ " + " + ".join(X), "s ~ " + " + ".join([*X, "z"])
GRETL = """
open {path} --quiet
list X = const {columns}
y = s ? y : NA
loop {repeats} --quiet
    set stopwatch
    heckit y X ; s X z --quiet {option}
    printf "TIME %g\\n", $stopwatch
endloop
printf "COEFF %.12g\\n", $coeff[2]
printf "ERROR %.12g\\n", $stderr[2]
"""


def census(rows, instruments=0):
    """Half are selected, and rho is 0.5. With instruments, `d` is an endogenous regressor."""
    rng = np.random.default_rng(0)
    names = [*X, "z", *(f"q{k}" for k in range(instruments))]
    data = pd.DataFrame(rng.normal(size=(len(names), rows)).T, columns=names, copy=False)
    v, u, e = rng.normal(size=(3, rows))
    total = data[X].sum(axis=1)
    y, index = 1 + 0.3 * total + 0.5 * v + 0.75**0.5 * u, 0.2 * total + 0.8 * data.z + v
    if instruments:
        data["w"] = rng.normal(size=rows)
        data["d"] = 0.1 * total + 0.4 * data[names[-instruments:]].sum(axis=1) + e
        y, index = y + 0.5 * data.d + 0.3 * e, index + 0.2 * data.d + 0.2 * e
    return data.assign(s=(index > 0).astype(float), y=y.where(index > 0))


def best_time(work, repeats=REPEATS):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def ours(method, search):
    """In the child: DataFrame to standard errors, after a small fit has loaded the kernel."""
    options = {"search": search} if method == "map" else {}
    sl.Heckman(OUTCOME, SELECTION, census(2000)).fit(method, **options)
    data = census(ROWS)

    def work():
        fit = sl.Heckman(OUTCOME, SELECTION, data).fit(method, **options)
        return fit.params["outcome", "x0"], fit.bse["outcome", "x0"]

    seconds, result = best_time(work)
    print(json.dumps([seconds, *result, peak_memory()]))


def peak_memory():
    """This process's, in GB."""
    size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return size * (1 if sys.platform == "darwin" else 1024) / 1e9


def gretl(folder, option):
    script = Path(folder) / "heckit.inp"
    path = Path(folder) / "census.csv"
    script.write_text(GRETL.format(path=path, columns=" ".join(X), repeats=REPEATS, option=option))
    output = subprocess.run(
        ["gretlcli", "-b", script], capture_output=True, text=True, check=True
    ).stdout
    lines = [line.split() for line in output.splitlines()]
    return [min(float(w[1]) for w in lines if w[:1] == [tag]) for tag in ("TIME", "COEFF", "ERROR")]


def against_gretl():
    if shutil.which("gretlcli") is None:
        print("gretl is missing. Install it: apt-get install gretl, or brew install gretl.")
        return
    cases = [
        ("MAP, search=False", "map", 0, ""),
        ("MAP", "map", 1, ""),
        ("two-step", "twostep", 0, "--two-step"),
    ]
    # Before this process grows: a child's peak memory starts from its parent's.
    commands = [[sys.executable, __file__, method, str(search)] for _, method, search, _ in cases]
    results = [json.loads(subprocess.check_output(command)) for command in commands]
    with tempfile.TemporaryDirectory() as folder:
        census(ROWS).fillna(0).to_csv(Path(folder) / "census.csv", index=False)
        theirs = {option: gretl(folder, option) for option in ("", "--two-step")}
    for (name, *_, option), (seconds, *result, memory) in zip(cases, results, strict=True):
        np.testing.assert_allclose(result, theirs[option][1:], rtol=1e-5)
        yield (
            f"{name}, a million rows",
            f"{theirs[option][0] / seconds:.1f} times as fast as gretl",
            f"{seconds:.2f} s against {theirs[option][0]:.2f} s; peak {memory:.2f} GB",
        )


def against_statspai():
    if find_spec("statspai") is None:
        print("statspai is missing. Install it: pip install statspai.")
        return
    import statspai

    # Its maximum likelihood takes over five minutes on a million rows.
    for name, method, rows in (("twostep", "twostep", ROWS), ("map", "ml", 50_000)):
        data = census(rows)
        sl.Heckman(OUTCOME, SELECTION, data[:2000]).fit(name)
        seconds, fit = best_time(lambda m=name, d=data: sl.Heckman(OUTCOME, SELECTION, d).fit(m))
        theirs, found = best_time(
            lambda m=method, d=data: statspai.heckman(
                d, y="y", x=X, select="s", z=[*X, "z"], method=m
            ),
            1,
        )
        expected = fit.params["outcome", "x0"], fit.bse["outcome", "x0"]
        np.testing.assert_allclose([found.estimate, found.se], expected, rtol=1e-4)
        yield (
            f"{name}, {rows:,} rows",
            f"{theirs / seconds:.1f} times as fast as statspai",
            f"{seconds:.2f} s against {theirs:.2f} s",
        )


def fiml():
    data = census(1_500_000, instruments=3)
    outcome, selection = f"{OUTCOME} + w + d", f"{SELECTION} + w + d"
    first = "d ~ " + " + ".join([*X, "w", "z", "q0", "q1", "q2"])
    sl.EndogenousHeckman(outcome, selection, first, data[:5000]).fit("map")
    plain, _ = best_time(lambda: sl.Heckman(outcome, selection, data).fit("map").bse)
    full, fit = best_time(lambda: sl.EndogenousHeckman(outcome, selection, first, data).fit("map"))
    assert abs(fit.params["outcome", "d"] - 0.5) < 4 * fit.bse["outcome", "d"]
    yield (
        "FIML, 1.5 million rows",
        f"{full / plain:.1f} times Heckman's MAP",
        f"{full:.2f} s against {plain:.2f} s",
    )


if __name__ == "__main__":
    ours(sys.argv[1], sys.argv[2] == "1")
