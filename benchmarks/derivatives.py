"""The cost of differentiating a solve of the paper's scan, in float64.

python -m benchmarks.derivatives [time] [memory] [--data prior_image_ct.npz]
"""

import argparse
import subprocess
import sys
from typing import Any

import jax
import numpy as np

import jaxsplit as js
from benchmarks import ratios
from benchmarks.memory import peak_megabytes
from jaxsplit import ct
from jaxsplit.ct.paper import scan as paper_scan

NOISE = 0.01


def load(path: str | None) -> paper_scan.Simulation:
    scan = paper_scan.simulate(paper_scan.projector(), NOISE, seed=0)
    if path is None:
        return scan
    with np.load(path) as data:
        sinogram = data["clean_sinogram"] + NOISE * data["unit_noise"]
        return scan._replace(prior=data["prior"], sinogram=sinogram.reshape(scan.sinogram.shape))


def error(weight: jax.Array, scan: paper_scan.Simulation, **options: Any) -> jax.Array:
    problem = ct.piccs(scan.A, scan.sinogram, scan.prior, 0.4, weight)
    return ct.nmsd(scan.phantom, js.solve(problem, **options).x)


def gradient_time(args: argparse.Namespace) -> float:
    scan = load(args.data)
    value = jax.jit(error).lower(0.5, scan).compile()
    both = jax.jit(jax.value_and_grad(error)).lower(0.5, scan).compile()
    alone, with_gradient = ratios.race(2, lambda: value(0.5, scan), lambda: both(0.5, scan))
    print(f"solve {alone:.2f} s, value and gradient {with_gradient:.2f} s")
    return with_gradient / alone


def gradient_memory(args: argparse.Namespace) -> float:
    def peak(steps: int) -> float:
        command = [sys.executable, "-m", __spec__.name, "--peak-at", str(steps)]
        command += ["--data", args.data] if args.data else []
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    short, long = peak(1000), peak(10_000)
    print(f"peak memory {short:.0f} MB at 1,000 steps, {long:.0f} MB at 10,000")
    return long / short


TARGETS = {"time": (gradient_time, 3), "memory": (gradient_memory, 1.1)}


def main() -> int:
    """Print each ratio, and fail if one misses its target."""
    parser = ratios.parser(__doc__, TARGETS)
    parser.add_argument("--data", help="the reference problem (default: simulate one)")
    parser.add_argument("--peak-at", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.peak_at:
        jax.grad(error)(0.5, load(args.data), tol=0, max_steps=args.peak_at).block_until_ready()
        print(peak_megabytes())
        return 0
    return ratios.judge(TARGETS, args)


if __name__ == "__main__":
    raise SystemExit(main())
