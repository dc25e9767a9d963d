"""What comes before and after a census-size fit: the file, fixed effects, shapes and margins."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from census import OUTCOME, ROWS, SELECTION, X, best_time, census, peak_memory
from scipy import stats

import selectivity as sl


def row(name, seconds, unit, of):
    return name, f"{seconds / unit:.1f} times {of}", f"{seconds:.2f} s against {unit:.2f} s"


def fitted(data, method="map", repeats=3, extra="", **arguments):
    sl.Heckman(OUTCOME, SELECTION, data[:3000], **arguments).fit(method, seed=1)
    formulas = OUTCOME + extra, SELECTION + extra
    return best_time(lambda: sl.Heckman(*formulas, data, **arguments).fit(method, seed=1), repeats)


def after_the_fit():
    data = census(ROWS)
    unit, fit = fitted(data)
    seconds, margins = best_time(lambda: fit.margins("expected"))
    index, mean = (fit.predict(kind=kind) for kind in ("selection_index", "linear"))
    pull = stats.norm.pdf(index) * (mean - fit["lambda"] * index) * fit["selection:x0"]
    by_hand = np.mean(stats.norm.cdf(index) * fit["outcome:x0"] + pull)
    np.testing.assert_allclose(margins.params["x0"], by_hand, rtol=1e-7)
    yield row("`margins`, 11 variables", seconds, unit, "the fit")
    seconds, means = best_time(lambda: fit.means("expected"))
    by_hand = np.mean(stats.norm.cdf(index) * mean + fit["lambda"] * stats.norm.pdf(index))
    np.testing.assert_allclose(means.params.iloc[0], by_hand, rtol=1e-10)
    yield row("`means`", seconds, unit, "the fit")

    seconds, posterior = fitted(data, "laplace", 1)
    assert posterior.converged
    assert (abs(posterior.params - fit.params) < 0.2 * fit.bse).all()
    yield row(f"laplace, ESS {posterior.tidy().ess_bulk.min():,.0f}", seconds, unit, "MAP")

    data["y"] = data.y.fillna(
        0.3 * data[X].sum(axis=1) + np.random.default_rng(1).normal(size=ROWS)
    )
    sl.Switching(OUTCOME, SELECTION, data[:3000]).fit("map")
    unit, fit = best_time(lambda: sl.Switching(OUTCOME, SELECTION, data).fit("map"), 2)
    seconds, effects = best_time(fit.effects, 2)
    gaps = fit.params["outcome1"] - fit.params["outcome0"]
    np.testing.assert_allclose(effects.params["ATE"], gaps @ [1, *data[X].mean()], rtol=1e-10)
    yield row("`effects`, `Switching`", seconds, unit, "the fit")


def shapes_and_copulas():
    data = census(ROWS)
    unit, normal = fitted(data)
    laws = [{"errors": each} for each in ("sinh_arcsinh", "johnson_su", "spline")]
    for law in [*laws, *({"copula": each} for each in ("frank", "clayton", "gumbel", "joe"))]:
        seconds, fit = fitted(data, **law)
        assert fit.converged
        assert abs(fit["outcome:x0"] - normal["outcome:x0"]) < 0.03
        yield row(f"`{law}`", seconds, unit, "the normal MAP")


def with_levels(levels, method):
    """In a child, for its memory."""
    data, rng = census(200_000), np.random.default_rng(1)
    data["g"] = rng.integers(levels, size=len(data))
    unit = fitted(data, method)[0]
    data["y"] += 0.3 * rng.normal(size=levels)[data.g]
    seconds, fit = fitted(data, method, 3 if levels < 1000 else 1, " + C(g)")
    assert fit.converged
    assert abs(fit["outcome:x0"] - 0.3) < 4 * fit.bse["outcome", "x0"]
    memory = peak_memory()
    after, margins = best_time(lambda: fit.margins("selected", variables=X), 1)
    index = fit.predict(kind="selection_index")
    mills = stats.norm.pdf(index) / stats.norm.cdf(index)
    pull = fit["lambda"] * np.mean(mills * (mills + index)) * fit["selection:x0"]
    np.testing.assert_allclose(margins.params["x0"], fit["outcome:x0"] - pull, rtol=1e-6)
    print(json.dumps([seconds, unit, memory, after]))


def fixed_effects():
    for levels in (500, 2000):
        for method in ("map", "twostep"):
            command = [sys.executable, __file__, str(levels), method]
            *times, memory, after = json.loads(subprocess.check_output(command))
            name, ratio, measured = row(f"{method}, {levels:,} levels", *times, "that without them")
            yield name, ratio, f"{measured}; peak {memory:.2f} GB"
            yield row("its `margins` of 10 variables", after, times[0], "the fit")


def survey(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(100, size=(rows, 5)), columns=list("abcde"))
    return data.assign(
        state=rng.choice(["Ohio", "New York", "Texas", "Maine"], rows),
        job=rng.choice(["clerk", "nurse", "farm, other", "driver"], rows),
        wage=np.where(rng.random(rows) < 0.3, np.nan, rng.lognormal(3, 1, rows).round(2)),
        weight=rng.uniform(50, 900, rows).round(3),
    )


def reading():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for name, data in {"long decimals": census(850_000), "a survey": survey(4_650_000)}.items():
            data.to_csv(path, index=False)
            (unit, theirs), (seconds, ours) = (
                best_time(lambda read=read: read(path)) for read in (pd.read_csv, sl.read_data)
            )
            pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
            name = f"`read_data`, {path.stat().st_size / 1e6:.0f} MB of {name}"
            yield row(name, seconds, unit, "pandas' time")


if __name__ == "__main__":
    with_levels(int(sys.argv[1]), sys.argv[2])
