"""The sampler's speed, each figure beside its peer in the same run.

Usage: sampler_speed.py [page] [fits] [profile] [sweep] [stock] [start]; all of them by default.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
import pymc as pm
from processes import python, release

import unbleed
from unbleed.custom_steps import gibbs_steps
from unbleed.custom_steps.base import ModelStep
from unbleed.inference import gibbs
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.record import Recorder
from unbleed.models import build_model, simulate
from unbleed.threads import use_threads

PARAMETERS = ["mixing_free", "noise_var", "class_mean", "class_var"]
# Fits the seeds that it is sent, so that several versions can take turns.
FITTER = """
import sys, time, warnings, unbleed
warnings.simplefilter("ignore")
spec = unbleed.ModelSpec.real_paper() if sys.argv[1] == "real_paper" else unbleed.ModelSpec()
x = unbleed.models.simulate(spec).x
for seed in map(int, sys.stdin):
    started = time.perf_counter()
    converged = unbleed.separate(x, spec, seed=seed, progress=False).verdict.converged
    print(time.perf_counter() - started, int(converged), flush=True)
"""


def fastest(work: Callable[[], object], repeats: int = 40) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def image_data(snr: float, spread: float) -> np.ndarray:
    tile = simulate(shape=(877, 620), snr=snr, spread=spread).x.astype(np.float32)
    return np.tile(tile, (1, 4, 4, 1))


def fits() -> None:
    """Four chains at 300 x 240, each on its own model's data. The first fit compiles."""
    with release() as old, ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        fitters = {
            f"{name}, {when}": stack.enter_context(
                subprocess.Popen(python("-c", FITTER, name), env=os.environ | version, **pipes)
            )
            for name in ("default", "real_paper")
            for when, version in {"release": old, "now": {}}.items()
        }
        found: dict[str, list[list[str]]] = {name: [] for name in fitters}
        for seed, (name, fitter) in product(range(4), fitters.items()):
            print(seed, file=fitter.stdin)
            found[name].append(fitter.stdout.readline().split())
    for name, rows in found.items():
        seconds, converged = np.array(rows[1:], float).T
        print(
            f"{name}: median {np.median(seconds):.2f} s, from {seconds.min():.2f} to "
            f"{seconds.max():.2f}; {converged.sum():.0f} of {converged.size} converged"
        )


def profile() -> None:
    """Where the time of each of those fits goes, on one core."""
    spent: Counter[str] = Counter()

    def clocked(owner: Any, name: str) -> Any:
        work = getattr(owner, name)

        def timed(first: Any, *others: Any) -> Any:
            started, done = time.perf_counter(), work(first, *others)
            spent[first.name if owner is ModelStep else name] += time.perf_counter() - started
            return done

        return patch.object(owner, name, timed)

    specs = {"default": unbleed.ModelSpec(), "real_paper": unbleed.ModelSpec.real_paper()}
    for title, spec in specs.items():
        x = simulate(spec).x
        unbleed.separate(x, spec, draws=20, tune=4, progress=False)  # compiles
        spent.clear()
        with (
            clocked(LinearFamily, "starts"),
            clocked(ModelStep, "step"),
            clocked(Recorder, "record"),
            clocked(gibbs, "diagnose"),
        ):
            started = time.perf_counter()
            unbleed.separate(x, spec, processes=1, threads=1, progress=False)
            seconds = time.perf_counter() - started
        shares = ", ".join(f"{name} {part / seconds:.0%}" for name, part in spent.most_common())
        print(f"{title}, {seconds:.1f} s: {shares}")


def sweep() -> None:
    """One label step against one vectorised pass over the same data."""
    block = np.random.default_rng(0).bytes(1 << 25)
    with ThreadPoolExecutor(2) as pool:
        alone = fastest(lambda: [zlib.adler32(block) for _ in range(2)])
        together = fastest(lambda: list(pool.map(zlib.adler32, [block] * 2)))
    print(f"the machine itself: a checksum is {alone / together:.2f} x faster on two threads")
    for name, x in {
        "300 x 240, 20 dB": simulate().x,
        "A4, 20 dB": image_data(20, 0.04),
        "A4, 5 dB": image_data(5, 0.12),
    }.items():
        model = build_model(x)
        step, planes = gibbs_steps(model)[0], np.moveaxis(x, 3, 1).astype(np.float32, order="C")
        point, _ = step.step(model.initial_point())
        seconds = {"read": fastest(planes.max)}
        for threads in (1, 2):
            with use_threads(threads):
                seconds[f"{threads} thread"] = fastest(lambda s=step, p=point: s.step(p))
        read, one, two = (1e9 * each / planes[0, 0].size for each in seconds.values())
        print(
            f"{name}: read {read:.2f} ns a pixel, sweep {one:.2f} ({one / read:.1f} x), "
            f"on two threads {two:.2f} ({one / two:.2f} x faster)"
        )


def stock() -> None:
    """The same model under PyMC's binary Gibbs and NUTS, from the same good start."""
    truth = simulate(shape=(48, 60))
    model, seconds = build_model(truth.x), {}
    start = {"labels": truth.labels, "sources": np.moveaxis(truth.sources, 3, 1)}
    stock_steps = [
        pm.BinaryGibbsMetropolis([model["labels"]], model=model),
        pm.NUTS(model.continuous_value_vars, model=model),
    ]
    for name, draws, tune in (("ours", 2000, 100), ("stock", 4, 4)):
        stamps: list[float] = []
        pm.sample(
            draws,
            tune=tune,
            chains=1,
            step=gibbs_steps(model) if name == "ours" else stock_steps,
            model=model,
            initvals=start,
            var_names=PARAMETERS,
            callback=lambda stamps=stamps, **_: stamps.append(time.perf_counter()),
            random_seed=0,
            quiet=True,
            compute_convergence_checks=False,
        )
        elapsed = stamps[-1] - stamps[-1 - draws]
        seconds[name] = elapsed / draws
        print(f"{name}: {1e3 * seconds[name]:.2f} ms a draw")
    print(f"a draw is {seconds['stock'] / seconds['ours']:.0f} times faster")


def image() -> None:
    """Peak memory of Gibbs on an A4 pair, in a process of its own for each length of run."""
    for draws in (10, 40):
        subprocess.run([sys.executable, __file__, "page-run", str(draws)], check=True)


def page_run(draws: int) -> None:
    x, started = image_data(20, 0.04), time.perf_counter()
    unbleed.separate(x, draws=draws, tune=10)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"A4, four chains of 10 + {draws}: {time.perf_counter() - started:.0f} s, {peak:.2f} GiB")


def start() -> None:
    """Whole processes: help, then first and second runs with empty caches."""

    def timed(*words: str, **environment: str) -> float:
        command, started = [sys.executable, *words], time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
        return time.perf_counter() - started

    bare, helped = (
        min(timed(*w) for _ in range(9)) for w in (["-c", ""], ["-m", "unbleed", "--help"])
    )
    print(f"--help {helped:.2f} s; Python alone {bare:.2f} s")
    fit = "import unbleed as u; u.separate(u.models.simulate().x)"
    for name, words in {
        "demo": ["-m", "unbleed", "demo", "--force", "-o"],
        "Gibbs": ["-c", fit],
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            first, second = (timed(*words, f"{folder}/out", **caches) for _ in range(2))
        print(f"{name}: first run {first:.1f} s, second {second:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["page-run"]:
        page_run(int(sys.argv[2]))
    else:
        # `image` is first, as a child's peak memory starts from that of its parent.
        for part in (image, fits, profile, sweep, stock, start):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
