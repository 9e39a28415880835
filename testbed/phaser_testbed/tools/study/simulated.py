"""A simulated study, in chunks of trials that are handed out, here or on a Dask cluster, and kept as they come back."""

import io
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache, partial
from multiprocessing import get_context, parent_process
from pathlib import Path
from threading import Thread
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from phaser_drivers.errors import HardwareError, InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.user_code import UserCodeError, their_traceback
from phaser_sim.channel import arrive, depart
from phaser_sim.world import Trials, World
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.aperture import degrees
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.fix import origin_of
from phaser_testbed.core.readings import Readings
from phaser_testbed.core.slots import Slots
from phaser_testbed.estimation.estimates import Sines
from phaser_testbed.formats.folders import STUDY, STUDY_PARTS, StudyResults, began_earlier, claim_folder
from phaser_testbed.formats.writing import write_atomically
from phaser_testbed.run.loop import observe
from phaser_testbed.tools.study.scoring import (
    SCORE,
    Known,
    Link,
    Method,
    Row,
    blank_scores,
    chains_of,
    levels_at,
    score_angles,
    score_beams,
    sighted,
    summarise,
    upgraded,
)
from phaser_testbed.tools.study.spec import Point, Study, points_of

_RESTARTS = 3
_CLUSTER_WAIT_S = 10


def chunk_size(world: World) -> int:
    """Return the trials in a chunk. It depends on the bench alone, so all methods meet the same channels."""
    return int(np.clip(12800 // world.receiver.array.shifters, 1, 250))


@cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


def _link(bench: BenchModel, trials: Trials, aims: dict[int, Sines]) -> Link:
    """Steer perfect beams at some users."""
    world = trials.world
    array = world.receiver.array.at(world.users[0].frequency_hz)
    arrivals = np.stack([aim.arrival for aim in aims.values()], axis=1)
    w = arrive(array, degrees(arrivals)).conj() * (chains_of(array, len(aims)) @ array.connected)
    fields = []
    for user, aim in aims.items():
        antennas = world.users[user].array
        precoder = np.eye(1, antennas.elements)
        if bench.shows_departure(user):
            precoder = depart(antennas, degrees(aim.departure)).conj() / np.sqrt(antennas.elements)
        fields.append(trials.propagations[user].field(precoder[:, None])[:, 0])
    return Link(w @ np.stack(fields, axis=2), w)


def _score(point: Point, trials: Trials, guesses: Array) -> Array:
    bench, scheme = point.model, point.scheme
    assert scheme is not None

    def read(slots: Slots, hz: float | None = None) -> Readings:
        return Readings(slots, *trials.read(slots.rx, slots.tx, slots.feeds, hz))

    bands, method = [(bench, observe(scheme.run(trials.count), read))], Method(point.experiment, scheme.estimator)
    found = sighted(bands) if point.further else []
    for model, further in point.further:
        bands.append((model, observe(further.run_knowing(trials.count, found), partial(read, hz=model.frequency_hz))))
    scores, truths, aims = blank_scores((trials.count, len(bench.users))), [], []
    for user, paths in enumerate(trials.paths):
        truths.append(Sines(np.sin(np.radians(paths.aoa_deg[:, 0])), np.sin(np.radians(paths.aod_deg[:, 0]))))
        gain = paths.gain[:, 0] * trials.user_boards[user].element_amplitude
        known = Known(truths[-1], gain, np.full(trials.count, trials.noise_variance), guesses[:, user])
        aims.append(score_angles(method, bands, user, known, scores[:, user]))
    to_settle = len(bands) * bool(point.further)  # the least that a bench spends on each move of its LO
    scores["captures"] = sum(len(seen.slots) + len(bench.phase_checked) for _, seen in bands) + to_settle
    steer = partial(_link, bench, trials)
    score_beams(steer, aims, levels_at(steer, truths), bench.rx.array.chains, trials.noise_variance, scores)
    return scores


def run_chunk(point: Point, seed: int, chunk: int, count: int) -> Array:
    """Return (count, users) scores. One BLAS thread, so that workers neither fight nor round differently."""
    assert point.world is not None and point.scheme is not None
    with blas().limit(limits=1):
        trials = Trials(point.world, count, (seed, chunk))
        guesses = np.random.default_rng([seed, chunk, 3]).random((count, len(point.model.users), 2))
        if not point.scheme.one_at_a_time:
            return _score(point, trials, guesses)
        return np.concatenate([_score(point, trials.single(index), guesses[[index]]) for index in range(count)])


def run_chunk_elsewhere(point: Point, seed: int, chunk: int, count: int) -> Array:
    """A worker's traceback cannot travel, so the user's part of it goes as text."""
    try:
        return run_chunk(point, seed, chunk, count)
    except (Exception, SystemExit) as error:
        if theirs := their_traceback(error):
            raise UserCodeError(theirs) from None
        raise


class Task(NamedTuple):
    point: int
    chunk: int
    trials: int


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    Thread(target=follow_parent, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask. In the project's folder run: pip install '.[cluster]'") from error
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
    try:
        client = Client(address, timeout=_CLUSTER_WAIT_S)
    except (OSError, ValueError) as error:
        raise HardwareError(f"cannot reach a Dask scheduler at {address} ({error}). Check the address.") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CLUSTER_WAIT_S)
            yield client.get_executor(pure=False), sum(client.nthreads().values())
        except (InputError, HardwareError, UserCodeError):
            raise
        except Exception as error:  # whatever went wrong out there arrives as its own type
            raise HardwareError(
                f"the cluster at {address} failed ({error!r}). It needs workers with this release of phaser-testbed. "
                "Finished work is kept: run the study again to resume."
            ) from error


@contextmanager
def _local(workers: int) -> Iterator[tuple[Executor, int]]:
    pool = ProcessPoolExecutor(workers, get_context("spawn"), _start_worker)
    try:
        # Workers inherit the mask, so Ctrl-C cannot reach one that is still starting.
        if sys.platform != "win32" and hasattr(signal, "pthread_sigmask"):
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                for _ in range(workers):
                    pool.submit(int)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield pool, workers
    finally:
        pool.shutdown(cancel_futures=True)


def _as_it_began(method: Experiment) -> Experiment:
    """Earlier releases had only the random unitary matrix."""
    if method.scheme != "ia" or "unitary" in method.model_fields_set:
        return method
    return method.model_copy(update={"unitary": "random"})


class StudyRun:
    """Making one designs every method and checks the folder, so a study that cannot run never starts."""

    def __init__(self, study: Study, folder: Path) -> None:
        self.study, self.folder, about = study, folder, study.about()
        if began_earlier(folder):
            study = study.model_copy(update={"methods": tuple(map(_as_it_began, study.methods))})
            about["methods"] = [{key: each[key] for key in each if key != "unitary"} for each in about["methods"]]
        with blas().limit(limits=1):
            self.points = points_of(study)
        claim_folder(folder / STUDY, about | {"bench": [p.fingerprint() for p in self.points]}, "study", STUDY_PARTS)
        assert self.points[0].world is not None
        self._size = chunk_size(self.points[0].world)
        self.total = sum(point.scheme is not None for point in self.points) * study.trials

    def _tasks(self, point: int) -> list[Task]:
        trials = self.study.trials if self.points[point].scheme else 0
        return [
            Task(point, chunk, min(self._size, trials - start))
            for chunk, start in enumerate(range(0, trials, self._size))
        ]

    def _path(self, task: Task) -> Path:
        return self.folder / "parts" / f"{task.point}-{task.chunk}.npy"

    def _load(self, task: Task) -> Array:
        return upgraded(np.load(self._path(task), allow_pickle=False))

    def _stored(self, task: Task) -> Array | None:
        with suppress(OSError, ValueError, EOFError):  # a damaged part is simply done again
            scores, model = self._load(task), self.points[task.point].model
            if scores.dtype == SCORE and scores.shape == (task.trials, len(model.users)):
                # An earlier release left a departure that a method did not give out of its error.
                departing = [model.shows_departure(user) for user in range(len(model.users))]
                return None if np.isnan(scores["aod_error_deg"][:, departing]).any() else scores
        return None

    def _arguments(self, task: Task) -> tuple[Point, int, int, int]:
        return self.points[task.point], self.study.seed, task.chunk, task.trials

    def run(
        self, workers: int | None = None, scheduler: str | None = None, advance: Callable[[int], None] = lambda _: None
    ) -> list[Row]:
        left = deque(
            task for point in range(len(self.points)) for task in self._tasks(point) if self._stored(task) is None
        )
        advance(self.total - sum(task.trials for task in left))
        workers = min(workers or available_cores(), len(left))

        def keep(task: Task, scores: Array) -> None:
            content = io.BytesIO()
            np.save(content, scores)
            write_atomically(self._path(task), content.getvalue())
            advance(task.trials)

        while left and scheduler is None and workers == 1:
            keep(task := left.popleft(), run_chunk(*self._arguments(task)))
        for _ in range(_RESTARTS):
            if left:
                with suppress(BrokenExecutor), _local(workers) if scheduler is None else _cluster(scheduler) as pool:
                    self._share_out(left, *pool, keep)
        if left:
            raise HardwareError("workers keep dying, perhaps for lack of memory. Run again with --workers 1 to resume.")
        return [summarise(point, self._scores(index), "simulated") for index, point in enumerate(self.points)]

    @property
    def origin(self) -> str:
        return origin_of(self.study.bench().name if isinstance(self.study.preset, Path) else "in the study", True)

    def results(
        self, workers: int | None = None, scheduler: str | None = None, advance: Callable[[int], None] = lambda _: None
    ) -> StudyResults:
        return StudyResults(self.run(workers, scheduler, advance), [self.origin])

    def _scores(self, point: int) -> Array:
        none = blank_scores((0, len(self.points[point].model.users)))
        return np.concatenate([none, *map(self._load, self._tasks(point))])

    def _share_out(self, left: deque[Task], pool: Executor, workers: int, keep: Callable[[Task, Array], None]) -> None:
        """Keep a few tasks ahead of the workers. Whatever does not finish goes back on the list."""
        running: dict[Future[Array], Task] = {}
        try:
            while left or running:
                while left and len(running) < 3 * workers:
                    future = pool.submit(run_chunk_elsewhere, *self._arguments(left[0]))
                    running[future] = left.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    keep(running[future], future.result())
                    del running[future]
        finally:
            left.extend(running.values())
