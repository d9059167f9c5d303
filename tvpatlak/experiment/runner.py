"""The one runner. It runs methods on scans, in parallel and from the cache, and never sees the truth."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from time import thread_time

import joblib
import numpy as np

from tvpatlak._shared import cache, progress, workers
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.own_code.pool import Pool
from tvpatlak.estimators.methods.method import Mapped, Method, Settings
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.simulation.subjects import Subject


@dataclass(frozen=True, eq=False)
class Job:
    """One method with these settings, on every scan of one subject. `where` names those in a message."""

    subject: Subject
    method: Method
    settings: Settings
    where: str

    @property
    def keywords(self) -> Settings:
        return self.method.keywords(self.settings)

    def in_batches(self) -> list["Job"]:
        return [replace(self, subject=batch) for batch in self.subject.batches()]


@dataclass(frozen=True)
class Runner:
    jobs: int
    scheduler: str
    pool: Pool

    def run(self, jobs: Sequence[Job], label: str) -> list[list[Mapped]]:
        """For each job, the map of each scan, before any last filter."""
        batches = [job.in_batches() for job in jobs]
        keys = {job: _key_in_the_cache(job) for of_job in batches for job in of_job}
        maps = {job: cache.recall(key) for job, key in keys.items()}

        tasks = self._tasks([job for job, found in maps.items() if found is None])
        # Newton's method keeps Python busy, so threads would queue for it. A user's code has its own processes.
        has_newton = any(job.keywords.get("solver") == "newton" for job in jobs)
        prefer = "processes" if has_newton and not any(job.method.own for job in jobs) else "threads"
        arguments = [(task, self.pool if prefer == "threads" and not self.scheduler else None) for task in tasks]
        arriving = workers.run(_run_task, arguments, self.jobs, self.scheduler, prefer)
        for results, task in zip(progress.counted(arriving, label, len(tasks)), tasks, strict=True):
            for job, result in zip(task, results, strict=True):
                maps[job] = cache.remember(keys[job], result)
        return [[one for job in of_job for one in maps[job]] for of_job in batches]

    def _tasks(self, jobs: Sequence[Job]) -> list[list[Job]]:
        """The jobs on one batch of scans are one task, so that those scans are made once.

        If that leaves workers idle, tasks are split, and several workers make the same scans.
        """
        by_scans: dict[object, list[Job]] = {}
        for job in jobs:
            by_scans.setdefault(cache.key_of(job.subject) or job, []).append(job)
        tasks = []
        for own in by_scans.values():
            parts = max((self.jobs or joblib.cpu_count()) // len(by_scans), 1)
            size = math.ceil(len(own) / parts)
            tasks += [own[first : first + size] for first in range(0, len(own), size)]
        return tasks


def _key_in_the_cache(job: Job) -> str | None:
    """All that decides its maps. A user's function has no key, and so is run afresh."""
    return None if job.method.own else cache.key_of((job.subject, job.method.function, sorted(job.keywords.items())))


def _run_task(jobs: Sequence[Job], pool: Pool | None) -> list[list[Mapped]]:
    """Run jobs that share their scans. A task in another process has no `pool` of ours to use, and starts its own."""
    maps: list[list[Mapped]] = [[] for _ in jobs]
    with nullcontext(pool) if pool else Pool(0, is_remote=True) as own_pool:
        for scan in jobs[0].subject.scans():
            timed = scan._timer(thread_time)
            for job, of_job in zip(jobs, maps, strict=True):
                of_job.append(_by_the_user(job, scan, own_pool) if job.method.own else _by_us(job, scan, timed))
    return maps


def _by_the_user(job: Job, scan: SimulatedScan, pool: Pool) -> Mapped:
    assert job.method.own
    ki, seconds = pool.call(job.method.own.code, job.method.name, f"in {job.where}", scan, job.keywords)
    return Mapped(ki, seconds=seconds)


def _by_us(job: Job, scan: SimulatedScan, timed: Callable) -> Mapped:
    assert callable(job.method.function)
    try:
        result, seconds = timed(partial(job.method.function, **job.keywords))
    except InputError as error:
        raise InputError(f"Method '{job.method.name}', in {job.where}: {error}") from None
    mapped = result if isinstance(result, Mapped) else Mapped(np.asarray(result[scan.mask], dtype=float))
    return replace(mapped, seconds=seconds)
