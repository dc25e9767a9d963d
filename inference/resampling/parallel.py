"""Seeded replications and other independent jobs, on all cores, or on a Dask cluster."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from selectivity.data.arrays import cores, one_blas_thread, serial
from selectivity.data.errors import OptionError, SelectivityError, count, quiet
from selectivity.inference.core import progress

# Starting worker processes takes about this long, so shorter jobs stay in this process.
_START_UP_SECONDS = 4.0


@dataclass(frozen=True)
class Failure:
    """A replication without a result."""

    reason: str


def attempt[T](work: Callable[[], T]) -> T | Failure:
    """The result, or the reason why this sample has none. Mistakes in options still raise."""
    try:
        return work()
    except OptionError:
        raise
    except (SelectivityError, np.linalg.LinAlgError) as error:
        return Failure(str(error).split(". ")[0].rstrip("."))


def tally(results: Iterable[object]) -> str:
    """The failures' commonest reasons, with their counts."""
    reasons = Counter(each.reason for each in results if isinstance(each, Failure))
    return "; ".join(f"{number} x {reason}" for reason, number in reasons.most_common(3))


def check_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that a result can record."""
    return int(np.random.default_rng().integers(2**31)) if seed is None else count("seed", seed, 0)


def _run_batch[T](task: Callable[[np.random.Generator], T], seed: int, numbers: range) -> list[T]:
    """The k-th replication runs on the k-th child that `SeedSequence(seed).spawn` gives."""
    children = (np.random.SeedSequence(seed, spawn_key=(k,)) for k in numbers)
    return [task(np.random.default_rng(child)) for child in children]


def _on_one_core[T](job: Callable[[], T]) -> T:
    with one_blas_thread(), progress.setting(serial, True), progress.setting(quiet, True):
        return job()


def spread[T](jobs: Sequence[Callable[[], T]]) -> Iterator[T]:
    """Each job's result, in order. They run on all cores if the first is long enough to gain."""
    started = time.perf_counter()
    yield from map(_on_one_core, jobs[:1])
    short = (time.perf_counter() - started) * (len(jobs) - 1) < _START_UP_SECONDS
    yield from _dispatch(jobs[1:], 1 if short or serial.get() else cores())


def replicate[T](
    task: Callable[[np.random.Generator], T],
    replications: int,
    seed: int,
    n_jobs: int | None = None,
    client: Any = None,
    description: str = "",
) -> list[T]:
    """Run `task` once for each child of `seed`. The results don't depend on where it runs."""
    from tqdm import tqdm

    if client is not None and not hasattr(client, "scheduler_info"):
        raise OptionError("client= must be a dask.distributed.Client.")
    if client is not None and n_jobs is not None:
        raise OptionError("Pass n_jobs= or client=, not both: a cluster has its own workers.")
    workers = cores() if n_jobs in (None, -1) else count("n_jobs", n_jobs)
    run, numbers = partial(_run_batch, task, seed), range(replications)
    with tqdm(total=replications, desc=description, disable=not progress.bars()) as bar:
        # The first replication fills the disk cache, so no worker compiles. The second is timed.
        results = _on_one_core(partial(run, numbers[:1]))
        started = time.perf_counter()
        results += _on_one_core(partial(run, numbers[1:2]))
        each = time.perf_counter() - started
        bar.update(len(results))
        rest = numbers[2:]
        if client is not None:
            workers = max(1, sum(client.nthreads().values()))
        elif n_jobs is None and each * len(rest) < _START_UP_SECONDS:
            workers = 1
        size = max(1, min(int(0.5 / max(each, 1e-4)), len(rest) // (4 * workers)))
        batches = [rest[start : start + size] for start in range(0, len(rest), size)]
        jobs = [partial(run, batch) for batch in batches]
        for batch in _dispatch(jobs, workers, client):
            results += batch
            bar.update(len(batch))
    return results


def _dispatch[T](jobs: Sequence[Callable[[], T]], workers: int, client: Any = None) -> Iterator[T]:
    if client is None and workers == 1:
        yield from map(_on_one_core, jobs)
        return
    from joblib import Parallel, delayed, parallel_config

    on_cluster = nullcontext() if client is None else parallel_config("dask", client=client)
    with on_cluster:
        run = Parallel(workers if client is None else -1, return_as="generator", batch_size=1)
        yield from run(map(delayed(_on_one_core), jobs))
