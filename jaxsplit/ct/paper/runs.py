"""The runs of the paper's comparison, and the files in which they are kept."""

import dataclasses
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from jaxsplit._core import tree
from jaxsplit._core.files import atomic_write
from jaxsplit.ct import metrics
from jaxsplit.ct.paper.scan import SIZE, Simulation

TOLERANCES = (1e-6, 1e-8)
# The objective and the SNR are recorded at multiples of this many steps.
EVERY = 20
_SECONDS_BETWEEN_SAVES = 10.0


@dataclasses.dataclass(frozen=True)
class Experiment:
    """All that the result of a run depends on, apart from its method and noise level."""

    size: int = SIZE
    seed: int = 0
    max_steps: int = 40_000
    tolerances: tuple[float, ...] = TOLERANCES


QUICK = Experiment(size=32, max_steps=1_000)
"""A trial that takes seconds."""


class Run(NamedTuple):
    """What one method has done so far at one noise level.

    Attributes:
        stops: A row of (steps, seconds, NMSD, SNR, whether the rule held) for each tolerance that
            has been met, or given up at the cap.
        curve: Rows of (steps, objective, SNR).
        seconds: The time spent in steps and in the stopping rule.
        steps: The number of steps taken.
        state: The method's state, from which the run can go on.
    """

    stops: list[list[float]]
    curve: list[list[float]]
    seconds: float
    steps: int
    state: js.State


def paper_methods(A: js.Operator) -> dict[str, Any]:
    """The five methods with the paper's parameters, which take ‖D‖² as 8 for both terms."""
    L = float(js.operator_norm(A)) ** 2
    return {
        "Algorithm 4.2": js.DualForwardBackward(gamma=1.9 / L, lam=0.9 / 16),
        "Algorithm 4.4": js.PrimalDualForwardBackward(gamma=1.9 / L, tau=1.0, sigma=0.9 / 16),
        "ADMM": js.ADMM(gamma=1.9 / (L + 16), rho=1.0),
        "SPDP": js.PDHG(),
        "Pre-SPDP": js.PDHG(diagonal=True),
    }


def complete(
    method: js.Method,
    scan: Simulation,
    settings: Experiment,
    path: Path,
    report: Callable[[int], object],
) -> Run:
    """Run a method through each tolerance in turn, going on from what `path` holds.

    The run is saved there at intervals and however it ends. `report` hears the number of steps.
    """
    problem = scan.problem()
    run = _load(path, settings, Run([], [], 0.0, 0, _init(method, problem)))
    if len(run.stops) == len(settings.tolerances):
        return run
    # Compile before the clock starts.
    jax.block_until_ready(_advance(method, problem, run.state, 0, 0.0))
    saved = time.monotonic()
    try:
        while len(run.stops) < len(settings.tolerances):
            run = _extend(run, method, problem, scan.phantom, settings)
            report(run.steps)
            if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                _save(path, settings, run)
                saved = time.monotonic()
    finally:
        _save(path, settings, run)
    return run


def _extend(
    run: Run, method: js.Method, problem: js.Problem, phantom: jax.Array, settings: Experiment
) -> Run:
    """Go on to the next recorded step, or until the next tolerance is met."""
    pending = settings.tolerances[len(run.stops) :]
    count = min(EVERY - run.steps % EVERY, settings.max_steps - run.steps)
    start = time.perf_counter()
    state, taken, change = jax.block_until_ready(
        _advance(method, problem, run.state, count, pending[0])
    )
    seconds, steps = run.seconds + time.perf_counter() - start, run.steps + int(taken)
    objective, nmsd, snr = map(float, _measure(problem, phantom, state.x))
    stops = [
        [steps, seconds, nmsd, snr, float(change) < tol]
        for tol in pending
        if float(change) < tol or steps == settings.max_steps
    ]
    return Run(run.stops + stops, [*run.curve, [steps, objective, snr]], seconds, steps, state)


_init = jax.jit(js.Method.init)


@jax.jit
def _advance(
    method: js.Method, problem: js.Problem, state: js.State, count: int, tol: float
) -> tuple[js.State, jax.Array, jax.Array]:
    """Take `count` steps, or fewer if ‖x⁺ − x‖/‖x‖ falls below tol; also return that ratio."""

    def step(loop: tuple[js.State, jax.Array, jax.Array]) -> tuple[js.State, jax.Array, jax.Array]:
        old, taken, _ = loop
        new = method.step(problem, old)
        change = tree.ratio(tree.norm(new.x - old.x), tree.norm(old.x), jnp.inf)
        return new, taken + 1, change

    first = (state, jnp.asarray(0), jnp.asarray(jnp.inf))
    return jax.lax.while_loop(lambda loop: (loop[1] < count) & ~(loop[2] < tol), step, first)


@jax.jit
def _measure(problem: js.Problem, phantom: jax.Array, x: jax.Array) -> tuple[jax.Array, ...]:
    return problem.value(x), metrics.nmsd(phantom, x), metrics.snr(phantom, x)


def _save(path: Path, settings: Experiment, run: Run) -> None:
    record = {name: np.asarray(value) for name, value in run._asdict().items() if name != "state"}
    with atomic_write(path) as partial:
        np.savez(partial, *jax.tree.leaves(run.state), settings=repr(settings), **record)  # type: ignore[arg-type]


def _load(path: Path, settings: Experiment, fresh: Run) -> Run:
    """The run saved in `path`, or `fresh` if there is none."""
    if not path.exists():
        return fresh
    leaves, layout = jax.tree.flatten(fresh.state)
    remedy = "delete it, or choose another folder"
    try:
        with path.open("rb") as file, np.load(file) as saved:
            before = str(saved["settings"])
            # The fields decide, and not the name of their class.
            if before.partition("(")[2] != repr(settings).partition("(")[2]:
                raise FileExistsError(f"{path} was run with {before}; {remedy}")
            state = jax.tree.unflatten(
                layout, [jnp.asarray(saved[f"arr_{i}"]) for i in range(len(leaves))]
            )
            stops, curve = saved["stops"].tolist(), saved["curve"].tolist()
            return Run(stops, curve, float(saved["seconds"]), int(saved["steps"]), state)
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a saved run that can be read; {remedy}") from error
