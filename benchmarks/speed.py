"""Print the table of docs/performance.md. Run it on an idle machine; name parts to run only those."""

import argparse
import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from selectivity.inference.core.fronts import problem_of

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import census
import whole_job
from examples import CASES, TRUTH, model_of

import selectivity as sl
from selectivity.inference.kernel import compiled as kernel

OUTCOME = "lwage ~ educ + exper + expersq"
SELECTION = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"


def enlarged(name, size):
    """Data for an example model with `size` rows, or in a panel a hundredth as many people."""
    model = model_of(name)
    data, entity = model.data, problem_of(model).arguments.get("entity")
    if entity is None:
        regressors = data.sample(size, replace=True, random_state=0, ignore_index=True)
    else:
        people, codes = size // 100, pd.factorize(data[entity])[0]
        copies = range(people // data[entity].nunique() + 1)
        regressors = pd.concat(
            [data.assign(**{entity: codes + k * (codes.max() + 1)}) for k in copies]
        )
        regressors = regressors[regressors[entity] < people]
    return model.simulate(TRUTH[name], data=regressors, seed=0)


def scaling():
    for name in CASES:
        model, times, peaks = model_of(name), [], []
        model.fit("map")
        for size in (100_000, 1_000_000):
            data = enlarged(name, size)
            times.append(census.best_time(lambda m=model, d=data: m.with_data(d).fit("map"))[0])
            tracemalloc.start()
            assert model.with_data(data).fit("map").converged
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        yield (
            f"tenfold data, `{name}`",
            f"{times[1] / times[0]:.1f} times the time, {peaks[1] / peaks[0]:.1f} the memory",
            f"{times[1]:.2f} s and {peaks[1] / 1e6:,.0f} MB at the larger size",
        )


def start_up():
    def seconds(script):
        # Bytecode must be cached, as it is after a normal installation.
        environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
        command = [sys.executable, "-c", script]
        subprocess.run(command, check=True, env=environment)
        return census.best_time(lambda: subprocess.run(command, check=True, env=environment))[0]

    unit = seconds("import pymc")
    model = (
        f"import selectivity as sl; m = sl.Heckman({OUTCOME!r}, {SELECTION!r}, sl.datasets.mroz())"
    )
    for methods in (["twostep"], ["map"], ["twostep", "map", "nuts"]):
        total = seconds(f"{model}; [m.fit(each, seed=1).bse for each in {methods}]")
        yield (
            f"new process: {', '.join(methods)}",
            f"{total / unit:.2f} times `import pymc`",
            f"{total:.2f} s against {unit:.2f} s",
        )


def second_fit():
    first = sl.Heckman(OUTCOME, SELECTION, sl.datasets.mroz())
    first.fit("map"), first.fit("nuts", seed=1)
    before, other = len(kernel._loaded), model_of("heckman")
    mode_time, nuts_time = (
        census.best_time(lambda m=m: other.fit(m, seed=1))[0] for m in ("map", "nuts")
    )
    yield (
        "other data and formula",
        f"{len(kernel._loaded) - before} compilations",
        f"MAP {mode_time:.3f} s, NUTS {nuts_time:.2f} s",
    )


def replications():
    model, times, tables = model_of("heckman"), [], []
    for workers in (1, -1):
        start = time.perf_counter()
        study = sl.monte_carlo(model, TRUTH["heckman"], replications=1000, seed=1, n_jobs=workers)
        times.append(time.perf_counter() - start)
        tables.append(study.to_frame())
    np.testing.assert_array_equal(*tables)
    yield (
        "1,000 Monte Carlo replications",
        f"{times[0] / times[1]:.1f} times as fast on {os.cpu_count()} cores as on one",
        f"{times[1]:.1f} s against {times[0]:.1f} s, worker start-up included",
    )


def normality_warning():
    large = enlarged("heckman", 1_000_000)
    fit = model_of("heckman").with_data(large).fit("map")
    whole = census.best_time(lambda: fit.model.with_data(large).fit("map"))[0]
    own = census.best_time(lambda: fit.model._review(fit))[0]
    yield (
        "the normality warning, a million rows",
        f"adds {own / (whole - own):.0%} to MAP",
        f"{own:.2f} s of {whole:.2f} s",
    )


def robustness():
    terms, mothers = "educ + age + agefstm + black", sl.datasets.labsup().head(10_000)
    for name, model in {
        "Mroz": sl.Heckman(OUTCOME, SELECTION, sl.datasets.mroz()),
        "10,000 mothers": sl.Heckman(
            f"log(labinc) ~ {terms}", f"labinc > 0 ~ {terms} + nonmomi + kids", mothers
        ),
    }.items():
        sl.robustness(model, "outcome:educ", seed=1)
        one = census.best_time(lambda m=model: sl.ppc(m.fit("map", seed=1)))[0]
        start = time.perf_counter()
        sl.robustness(model, "outcome:educ", seed=1)
        whole = time.perf_counter() - start
        yield (
            f"`robustness`, {name}",
            f"{whole / one:.0f} times one MAP fit with its check",
            f"{whole:.1f} s against {one:.2f} s",
        )


def systems():
    for name in ("heckman", "endogenous_heckman", "treatment", "switching"):
        named = model_of(name)
        system = sl.System(list(problem_of(named).equations), named.data)
        for size, data in {
            "its example": named.data,
            "100,000 rows": enlarged(name, 100_000),
        }.items():
            (theirs, first), (ours, second) = (map_time(each, data) for each in (named, system))
            np.testing.assert_allclose(first.llf, second.llf, rtol=1e-9)
            yield (
                f"`System` as `{name}`, {size}",
                f"{ours / theirs:.2f} times the named model's time",
                f"{ours:.3f} s against {theirs:.3f} s",
            )
    three, named = (
        map_time(model_of(name), enlarged(name, 30_000))[0]
        for name in ("system_binary", "treatment")
    )
    yield (
        "binary outcome, treatment and selection, 30,000 rows",
        f"{three / named:.1f} times `EndogenousTreatment`'s time",
        f"{three:.2f} s against {named:.2f} s",
    )


def map_time(model, data):
    model.fit("map")
    return census.best_time(lambda: model.with_data(data).fit("map"))


def posteriors():
    import sampling

    yield from sampling.against_nutpie()


def large_posteriors():
    import sampling

    yield from sampling.large()


def main():
    # A child's peak memory starts from its parent's, so those that report it come first.
    parts = [
        whole_job.fixed_effects,
        census.against_gretl,
        census.against_statspai,
        whole_job.after_the_fit,
        whole_job.shapes_and_copulas,
        whole_job.reading,
        census.fiml,
        scaling,
        start_up,
        second_fit,
        replications,
        normality_warning,
        robustness,
        systems,
        posteriors,
        large_posteriors,
    ]
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(by_name))
    warnings.simplefilter("ignore", sl.SelectivityWarning)
    print("| work | ratio | measured |\n|---|---|---|")
    for name in parser.parse_args().parts or by_name:
        for row in by_name[name]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
