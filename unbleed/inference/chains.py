"""Running chains of PyMC steps, in this process or in several."""

import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
from pymc.step_methods.compound import CompoundStep
from threadpoolctl import threadpool_limits

from unbleed.custom_steps.user_models import potts_exchange
from unbleed.errors import muted
from unbleed.inference.record import Chain, Means, Recorder, absorb, loo_stride
from unbleed.inference.settings import progress_bar
from unbleed.inference.thinning import Thinning
from unbleed.models.family import Point, Sampled
from unbleed.threads import thread_count
from unbleed.workers import Jobs, Processes, WorkerDied

_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_LARGEST_FOR_PROCESSES = 6_000_000  # values; above it threads do as well in less memory
_LEAST_FOR_PROCESSES = 400  # sweeps of all chains together
# Of so many sweeps, all but one may be brief. A chain still draws its fields at least 100 times.
_LONGEST_CYCLE = 4


class Goal(NamedTuple):
    """Chains are brought to `draws` each, after `tune` discarded sweeps."""

    seed: int
    tune: int
    draws: int
    chains: int = 1
    keep_labels: int = 0


class Sampler:
    """A family's steps, for chains that start near `point`.

    It drives them as `pm.sample` does, which would keep a trace of its own and swallow Ctrl-C.
    """

    def __init__(self, family: Sampled, point: Point, probes: np.ndarray) -> None:
        self.family, self.point, self.probes = family, point, probes
        steps = family.steps(family.completed(point))
        self.step = CompoundStep(steps)
        self.collapsed_sweep = (
            CompoundStep(collapsed_sweep)
            if (collapsed_sweep := family.collapsed_sweep(steps))
            else None
        )
        self.untuned = self.step.sampling_state
        self.is_warm = False

    def run(self, goal: Goal, number: int, chain: Chain, carry_on: Callable[[], bool]) -> Means:
        """Extend `chain` in place, asking `carry_on` after each sweep. Return the new fields."""
        step, due = self.step, goal.draws - chain.drawn
        for_steps, for_replicates = np.random.default_rng([goal.seed, number, chain.drawn]).spawn(2)
        cycle = min(loo_stride(due), _LONGEST_CYCLE) if self.collapsed_sweep else 1
        thinning = Thinning(goal.keep_labels, goal.draws, goal.chains)
        recorder = Recorder(self.family, chain, self.probes, thinning, for_replicates, cycle > 1)
        step.sampling_state = self.untuned
        step.setup_chain(for_steps, goal.tune, due)
        step.reset_tuning()
        point = dict(self.family.completed(chain.point))
        # The matrices are tiny, and idle BLAS threads would spin on the kernels' cores.
        with (
            threadpool_limits(1, "blas"),
            muted(potts_exchange.PREFACE),
        ):  # the verdict says it
            for sweep in range(goal.tune + due):
                if sweep == goal.tune:
                    step.stop_tuning()
                # A draw that is kept must have the sources that go with its labels.
                is_kept = goal.keep_labels and chain.drawn in recorder.kept and sweep >= goal.tune
                is_brief = (sweep - goal.tune) % cycle and not is_kept
                collapsed_sweep = self.collapsed_sweep if is_brief else None
                point, stats = (collapsed_sweep or step).step(point)
                if sweep >= goal.tune:
                    recorder.record(point, stats)
                if not carry_on():
                    break
        self.is_warm = True
        return recorder.finished()

    def warm_up(self) -> None:
        """One sweep, so that forked workers inherit compiled kernels and a laid-out image."""
        if not self.is_warm:
            self.run(Goal(0, 0, 1), 0, Chain.starting_at(self.family, self.point), lambda: True)


def default_processes(values: int, sweeps: int) -> int:
    """For so many `sweeps` in all, over data of so many `values`."""
    # Spawning a worker takes seconds and needs a guarded main module.
    can_fork = _START_METHOD == "fork" and not multiprocessing.current_process().daemon
    pays = values <= _LARGEST_FOR_PROCESSES and sweeps >= _LEAST_FOR_PROCESSES
    return thread_count() if can_fork and pays else 1


def sweeps_due(goal: Goal, chains: list[Chain]) -> int:
    return sum(goal.tune + goal.draws - c.drawn for c in chains if c.drawn < goal.draws)


def run_chains(
    sampler: Sampler, goal: Goal, chains: list[Chain], means: Means, processes: int, progress: bool
) -> bool:
    """Extend `chains` and `means` in place. Return False if Ctrl-C cut that short."""
    due = [number for number, chain in enumerate(chains) if chain.drawn < goal.draws]
    workers, sweeps = min(processes, len(due)), sweeps_due(goal, chains)
    # Sweeps done by each chain, then a flag that asks all of them to stop.
    size = len(chains) + 1
    shared: Any = multiprocessing.RawArray("q", size) if workers > 1 else [0] * size
    with _stopping_on_interrupt(shared), progress_bar("Sampling", sweeps, progress) as show:
        if workers > 1:
            jobs = [(goal, number, chains[number]) for number in due]
            results = _in_processes(sampler, jobs, workers, shared, show)
            for number, (chain, drawn) in zip(due, results, strict=True):
                chains[number] = chain
                absorb(means, drawn)
        else:
            for number in due:
                absorb(means, _run(sampler, goal, number, chains[number], shared, show)[1])
    return not shared[-1]


def _run(
    sampler: Sampler,
    goal: Goal,
    number: int,
    chain: Chain,
    shared: Any,
    show: Callable[[int], None],
) -> tuple[Chain, Means]:
    def carry_on() -> bool:
        shared[number] += 1
        show(sum(shared[:-1]))
        return not shared[-1]

    return chain, {} if shared[-1] else sampler.run(goal, number, chain, carry_on)


@contextmanager
def _stopping_on_interrupt(shared: Any) -> Iterator[None]:
    """The first Ctrl-C ends the run between two sweeps, so no summary is left half updated."""
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(before):
        yield
        return

    def stop(*_: Any) -> None:
        if shared[-1]:
            raise KeyboardInterrupt
        shared[-1] = 1

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _in_processes(
    sampler: Sampler, jobs: Jobs, workers: int, shared: Any, show: Callable[[int], None]
) -> Iterator[tuple[Chain, Means]]:
    """In the order of the `jobs`, so that sums of the results round alike in every run."""
    if _START_METHOD == "fork":
        sampler.warm_up()
    else:  # a model may hold lambdas
        from loky import wrap_non_picklable_objects

        sampler = wrap_non_picklable_objects(sampler, keep_wrapper=False)
    threads, done, turn = max(thread_count() // workers, 1), {}, 0
    pool = Processes(workers, threads, (sampler, shared), start=_START_METHOD)
    with closing(pool):
        for job, result in pool.run(_run_in_worker, jobs, lambda: show(sum(shared[:-1]))):
            if isinstance(result, WorkerDied):
                raise result
            done[job] = result
            while turn in done:
                yield done.pop(turn)
                turn += 1


def _run_in_worker(
    sampler: Sampler, shared: Any, goal: Goal, number: int, chain: Chain
) -> tuple[Chain, Means]:
    return _run(sampler, goal, number, chain, shared, lambda done: None)
