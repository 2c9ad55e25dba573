"""Running chains through `pm.sample`, in this process or in several."""

import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.ndarray import NDArray
from threadpoolctl import threadpool_limits

from unbleed.compiled import thread_count, use_threads
from unbleed.custom_steps.sweep import gibbs_steps
from unbleed.models.build import declare_model
from unbleed.models.problem import Problem
from unbleed.separation.progress import progress_bar
from unbleed.separation.record import Chain, Recorder, RunningMean

_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_LARGEST_FOR_PROCESSES = 6_000_000  # values; above it threads do as well in less memory
_LEAST_FOR_PROCESSES = 400  # sweeps of all chains together


class _Done(Exception):
    """Leaves `pm.sample` before it builds a trace, into which it would copy the whole image."""


class _Abandoned(BaseException):
    """A second Ctrl-C. `pm.sample` would swallow a KeyboardInterrupt."""


@dataclass
class Sampler:
    """Brings chains to `draws` each, after `tune` discarded sweeps."""

    problem: Problem
    probes: np.ndarray
    seed: int
    tune: int
    draws: int
    collapsed: bool

    @cached_property
    def machinery(self) -> tuple[pm.Model, list[Any]]:
        model = declare_model(self.problem, {}, {}, "float32")
        return model, gibbs_steps(model, collapsed=self.collapsed)

    def start(self, chain: Chain) -> dict[str, Any]:
        shape = (self.problem.spec.sources, *self.problem.data.planes.shape[1:])
        return {"sources": pt.zeros(shape, "float32"), **chain.point}

    def run(self, number: int, chain: Chain, carry_on: Callable[[], bool]) -> RunningMean:
        """Extend `chain` in place, asking `carry_on` after each sweep. Return the new sources."""
        model, steps = self.machinery
        recorder = Recorder(self.problem, chain, self.probes, self.draws)

        def callback(trace: Any, draw: Any) -> None:
            if not draw.tuning:
                recorder.record(draw.point, {k: v for step in draw.stats for k, v in step.items()})
            if not carry_on() or chain.drawn == self.draws:
                raise _Done

        # The matrices are tiny, and idle BLAS threads would spin on the kernels' cores.
        with suppress(_Done), threadpool_limits(1, "blas"):
            pm.sample(
                self.draws - chain.drawn,
                tune=self.tune,
                chains=1,
                cores=1,
                blas_cores=None,
                step=steps,
                model=model,
                initvals=self.start(chain),
                random_seed=np.random.default_rng([self.seed, number, chain.drawn]),
                trace=NDArray(model=model, vars=[], fn=_nothing, var_shapes={}, var_dtypes={}),
                callback=callback,
                quiet=True,
            )
        return recorder.sources


def _nothing(*point: np.ndarray) -> tuple[()]:
    return ()


def run_chains(
    sampler: Sampler,
    chains: list[Chain],
    sources: RunningMean,
    processes: int | None,
    progress: bool,
) -> bool:
    """Extend `chains` and `sources` in place. Return False if Ctrl-C cut that short."""
    due = [number for number, chain in enumerate(chains) if chain.drawn < sampler.draws]
    sweeps = sum(sampler.tune + sampler.draws - chains[number].drawn for number in due)
    workers = min(processes or _default_processes(sampler.problem, sweeps), len(due))
    context = multiprocessing.get_context(_START_METHOD)
    # Sweeps done by each chain, then a flag that asks all of them to stop.
    shared = context.RawArray("q", len(chains) + 1) if workers > 1 else [0] * (len(chains) + 1)
    with _stopping_on_interrupt(shared), progress_bar("Sampling", sweeps, progress) as show:
        if workers > 1:
            with _pool(sampler, chains, workers, context, shared) as pool:
                jobs = [pool.submit(_run_in_worker, number, chains[number]) for number in due]
                for number, job in zip(due, jobs, strict=True):
                    while wait([job], timeout=0.1).not_done:
                        show(sum(shared[:-1]))
                    chains[number], drawn = job.result()
                    sources.absorb(drawn)
        else:
            for number in due:
                _, drawn = _run(sampler, number, chains[number], shared, show)
                sources.absorb(drawn)
                del drawn  # two images of sums, which the next chain must not overlap with
    return not shared[-1]


def _default_processes(problem: Problem, sweeps: int) -> int:
    # Spawning a worker takes seconds and needs a guarded main module.
    can_fork = _START_METHOD == "fork" and not multiprocessing.current_process().daemon
    pays = problem.data.planes.size <= _LARGEST_FOR_PROCESSES and sweeps >= _LEAST_FOR_PROCESSES
    return thread_count() if can_fork and pays else 1


def _run(
    sampler: Sampler, number: int, chain: Chain, shared: Any, show: Callable[[int], None]
) -> tuple[Chain, RunningMean]:
    def carry_on() -> bool:
        shared[number] += 1
        show(sum(shared[:-1]))
        return not shared[-1]

    if shared[-1]:
        return chain, RunningMean.empty((0, 0))
    return chain, sampler.run(number, chain, carry_on)


@contextmanager
def _stopping_on_interrupt(shared: Any) -> Iterator[None]:
    """The first Ctrl-C ends the run between two sweeps, so no summary is left half updated."""
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(before):
        yield
        return

    def stop(*_: Any) -> None:
        if shared[-1]:
            raise _Abandoned
        shared[-1] = 1

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    except _Abandoned:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, before)


@contextmanager
def _pool(
    sampler: Sampler, chains: Sequence[Chain], workers: int, context: Any, shared: Any
) -> Iterator[ProcessPoolExecutor]:
    if context.get_start_method() == "fork":
        # One sweep here, so that the workers inherit compiled kernels and a laid-out image.
        trial = copy(sampler)
        trial.tune, trial.draws = 0, 1
        trial.run(0, Chain.starting_at(sampler.problem, chains[0].point), lambda: True)
        sampler.machinery = trial.machinery
    threads = max(thread_count() // workers, 1)
    with warnings.catch_warnings():
        # Our own threads are idle at the fork, and the workers start new ones.
        warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
        with ProcessPoolExecutor(workers, context, _adopt, (sampler, shared, threads)) as pool:
            try:
                yield pool
            except BaseException:
                shared[-1] = 1
                raise


_adopted: list[Any] = []


def _adopt(*arguments: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _adopted[:] = arguments


def _run_in_worker(number: int, chain: Chain) -> tuple[Chain, RunningMean]:
    sampler, shared, threads = _adopted
    with use_threads(threads):
        return _run(sampler, number, chain, shared, lambda done: None)
