"""Runs methods on scans, in parallel, and from the cache where that is safe. It never sees the truth."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from time import thread_time

import joblib
import numpy as np

from tvpatlak._shared import cache, progress, workers
from tvpatlak._shared.errors import InputError
from tvpatlak._shared.own_code.pool import Pool
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.estimators.table import Mapped, Method, Settings
from tvpatlak.simulation.subjects import Subject


@dataclass(frozen=True)
class Job:
    """One method with these settings, on every scan of one subject. `where` names those in a message."""

    subject: Subject
    method: Method
    settings: Settings
    where: str

    @property
    def keywords(self) -> Settings:
        return self.method.before_filter(self.settings)


@dataclass(frozen=True)
class Runner:
    jobs: int
    scheduler: str
    pool: Pool

    def run(self, jobs: Sequence[Job], label: str) -> list[list[Mapped]]:
        """For each job, the map of each scan, before any last filter. A scan is made once for all that need it."""
        keys_of_jobs, results = [], {}
        missing: dict[object, dict[tuple, Job]] = {}  # by batch of scans, and then by result
        for job in jobs:
            keys = []
            for number, batch in enumerate(job.subject.batches()):
                scans = cache.key_of(batch) or (id(job.subject), number)
                keys.append(key := (scans, _identity(job)))
                if key in results or key in missing.get(scans, {}):
                    continue
                if _can_be_kept(key) and (kept := cache.recall(key)):
                    results[key] = kept
                else:
                    missing.setdefault(scans, {})[key] = replace(job, subject=batch)
            keys_of_jobs.append(keys)

        tasks = self._shared_out([list(of_batch.items()) for of_batch in missing.values()])
        arguments = {
            n: ([job for _, job in task], None if self.scheduler else self.pool) for n, task in enumerate(tasks)
        }
        if tasks:
            cache.make_room()
            arriving = workers.run(_apply, arguments, self.jobs, self.scheduler)
            for number, found in progress.counted(arriving, label, len(tasks)):
                for (key, _), maps in zip(tasks[number], found, strict=True):
                    results[key] = maps
                    if _can_be_kept(key):
                        cache.remember(maps, key)
        return [[one for key in keys for one in results[key]] for keys in keys_of_jobs]

    def _shared_out(self, tasks: list[list]) -> list[list]:
        """Split the tasks if there are fewer of them than workers. Several workers then make the same scans."""
        parts = (self.jobs or joblib.cpu_count()) // max(len(tasks), 1) or 1
        sizes = [math.ceil(len(task) / parts) for task in tasks]
        pairs = zip(tasks, sizes, strict=True)
        return [task[first : first + size] for task, size in pairs for first in range(0, len(task), size)]


def _identity(job: Job) -> object:
    """A key that is the same for two jobs only if they must give the same map of a scan."""
    if job.method.source:
        return job.method.name, id(job.method.function), id(job.settings)
    return cache.key_of((job.method.function, sorted(job.keywords.items()))) or id(job)


def _can_be_kept(key: tuple) -> bool:
    """Whether a result may go in the cache. Both its scans and its method must be known by their content."""
    return all(isinstance(part, str) for part in key)


def _apply(jobs: Sequence[Job], pool: Pool | None) -> list[list[Mapped]]:
    """Run jobs that share one subject. A task on a cluster has no `pool` of ours to use, and starts its own."""
    scans = jobs[0].subject.scans()
    with nullcontext(pool) if pool else Pool(0, is_remote=True) as own:
        by_scan = []
        for scan in scans:
            shared: dict = {}
            by_scan.append([_mapped(job, scan, own, shared) for job in jobs])
    return [list(of_job) for of_job in zip(*by_scan, strict=True)]


def _mapped(job: Job, scan: SimulatedScan, pool: Pool, shared: dict) -> Mapped:
    method = job.method
    if method.source or not callable(method.function):
        ki, seconds = pool.call(method.function, method.name, f"in {job.where}", scan, job.keywords)
        return Mapped(ki, seconds=seconds)
    keywords = {**job.keywords, "shared": shared} if method.shares_work else job.keywords
    try:
        result, seconds = scan._timed(partial(method.function, **keywords), thread_time)
    except InputError as error:
        raise InputError(f"Method '{method.name}', in {job.where}: {error}") from None
    if isinstance(result, Mapped):
        return replace(result, seconds=result.seconds + seconds)
    return Mapped(np.asarray(result[scan.mask], dtype=float), seconds=seconds)
