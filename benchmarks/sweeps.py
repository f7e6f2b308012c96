"""A `vmap` over 16 weights beside a loop of jitted solves, warm and in float32.

python -m benchmarks.sweeps [reference] [denoising] ... [views] [gradient]

`views` is CT at 128² from 180 views, and `gradient` differentiates each member of TV denoising.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsplit as js
from benchmarks import inputs, problems, ratios
from jaxsplit import ct

FACTORS = np.geomspace(0.25, 4, 16, dtype=np.float32)


def weighted(problem: js.Problem, factor: jax.Array) -> js.Problem:
    """The problem with the weight of its last term, the total variation, multiplied."""
    *others, last = jax.tree.leaves(problem.terms, lambda node: isinstance(node, js.Term))
    return js.Problem(problem.f, problem.g, [*others, js.Term(factor * last.h, last.B)])


def steps(factor: jax.Array, problem: js.Problem) -> Any:
    solution = js.solve(weighted(problem, factor))
    return solution.x, solution.steps


def compare(member: Callable[..., Any], problem: js.Problem) -> float:
    one = jax.jit(member).lower(FACTORS[0], problem).compile()
    many, _ = ratios.compiled(jax.vmap(member, (0, None)), FACTORS, problem)
    loop, batch = ratios.race(1, lambda: [one(factor, problem) for factor in FACTORS], many)
    print(f"loop {loop:.2f} s, vmap {batch:.2f} s")
    return batch / loop


def of_suite(name: str, _: Any) -> float:
    return compare(steps, getattr(problems, name)(getattr(inputs, name)()))


def views(_: Any) -> float:
    truth = ct.shepp_logan(128)
    A = ct.ParallelBeam(truth.shape, np.linspace(0, np.pi, 180, endpoint=False), 184)
    noise = np.random.default_rng(0).normal(0, 0.3, A.out_structure.shape)
    return compare(steps, ct.piccs(A, A(truth) + noise, None, 0, 2.0))


def gradient(_: Any) -> float:
    problem = problems.denoising(inputs.denoising(size=128))
    return compare(jax.grad(lambda factor, problem: steps(factor, problem)[0].var()), problem)


TARGETS = {name: (functools.partial(of_suite, name), 1.0) for name in inputs.TITLES}
TARGETS |= {"views": (views, 0.5), "gradient": (gradient, 1.0)}

if __name__ == "__main__":
    raise SystemExit(ratios.judge(TARGETS, ratios.parser(__doc__, TARGETS).parse_args()))
