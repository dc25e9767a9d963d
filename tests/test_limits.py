"""Requests too large to meet are refused at once, in a process with capped memory and time."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from selectivity.data import limits

START = """
import gzip, resource, numpy as np, selectivity as sl
data, work = sl.datasets.mroz(), "inlf ~ educ + age + kidslt6"
names = [f"v{k}" for k in range(26)]
data[names] = np.random.default_rng(0).normal(size=(753, 26))
model = sl.Heckman("lwage ~ educ", work, data)
fit = model.fit("twostep")
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120,) * 2)
def refused(request):
    try:
        exec(request, globals())
    except (sl.SelectivityError, OSError) as error:
        print(error)
"""
REQUESTS = {
    "sl.Heckman('lwage ~ ' + '*'.join(names), work, data)": "terms",
    "sl.Heckman('lwage ~ (' + '+'.join(names) + ')**9', work, data)": "terms",
    "sl.Heckman('lwage ~ ' + '+'.join(f'I(age**{k})' for k in range(5000)), work, data)": "terms",
    "sl.Heckman('lwage ~ poly(age, 10**8)', work, data)": "poly",
    "model.fit('nuts', draws=10**9)": "Ask for fewer",
    "model.fit('nuts', draws=10**6, chains=200)": "of memory",
    "model.fit('nuts', seed=2**64)": "below 2",
    "model.fit('twostep', cov_type='bootstrap', replications=10**9)": "Ask for fewer",
    "sl.ppc(fit, draws=10**9)": "Ask for fewer",
    "fit.means(at={'educ': range(10**9)})": "at=",
    "open('a.gz', 'wb').write(gzip.compress(bytes(10**7)) * 400); sl.read_data('a.gz')": "unpacks",
    "fit.save('a.nc'); resource.setrlimit(resource.RLIMIT_FSIZE, (9000,) * 2); fit.save('a.nc')": (
        "earlier file is unchanged"
    ),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_each_is_refused_and_the_process_lives(tmp_path):
    script = (
        START + "".join(f"refused({each!r})\n" for each in REQUESTS) + "print(sl.load('a.nc').nobs)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path
    )
    *said, rows = run.stdout.splitlines()
    assert (run.returncode, rows) == (0, "753"), run.stderr[-800:]
    assert [
        line for line, words in zip(said, REQUESTS.values(), strict=True) if words not in line
    ] == []
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.gz", "a.nc"]


def test_the_manual_states_every_limit():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    numbers = [value for name, value in vars(limits).items() if name.startswith("MOST_")]
    numbers = [*(x for x in numbers if isinstance(x, int)), *limits.MOST_BY_OPTION.values()]
    assert [x for x in numbers if not re.search(rf"(?<![\d,]){x:,}(?![\d,]\d)", page)] == []
    assert [name for name in limits.MOST_BY_OPTION if f"`{name}" not in page] == []
