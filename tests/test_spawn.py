"""macOS and Windows start workers afresh, instead of forking them."""

import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing
import selectivity as sl

def slope(model):
    return model.fit("map", search=False, fixed={"rho": 0})

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    model = sl.Heckman("lwage ~ educ", "inlf ~ educ + age + kidslt6", sl.datasets.mroz())
    with multiprocessing.Pool(1) as pool:
        assert pool.map(slope, [model])[0].params.equals(slope(model).params)
    options = {"cov_type": "bootstrap", "replications": 20, "seed": 1}
    alone, shared = (model.fit("twostep", n_jobs=jobs, **options) for jobs in (1, 2))
    assert alone.bse.equals(shared.bse)
    options = {"backend": "pymc", "nuts_sampler": "pymc", "mp_ctx": "spawn", "cores": 2}
    fit = model.fit("nuts", draws=50, tune=100, chains=2, seed=1, **options)
    print(fit.idata.posterior.sizes["chain"])
"""


@pytest.mark.slow
def test_models_fits_and_chains_cross_to_spawned_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT, encoding="utf-8")
    run = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (run.returncode, run.stdout.strip()) == (0, "2"), run.stderr[-800:]
