"""The runs of which each release leaves a sample."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from jaxsplit import ct

FOLDER = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in FOLDER.glob("*/interface.json"))

# Few enough that no method is near the minimiser, where a lost field would not show.
STEPS = 7
SIGNAL = np.array([1.0, 1.2, 5.0, 4.6, 5.2, -1.0])
GAINS = np.array([1.0, 0.5, 0.8, 0.3, 1.0, 0.6])


def problem(B):
    terms = {} if B is None else {"prior": js.Term(js.L1(0.4), B)}
    return js.Problem(js.LeastSquares(js.Diagonal(GAINS), SIGNAL), js.NonNegative(), terms)


def total_variation():
    return problem(js.Gradient((6,)))


def unknown_curvature():
    return js.Problem(js.Smooth(lambda x: jnp.sum((GAINS * x - SIGNAL) ** 2) / 2), js.L1(0.1))


# With their steps given, these methods have the same iterates in every release. The steps are
# exact in float32, in which they are kept if 64-bit mode is off when this is imported.
FIXED = {
    "admm": (total_variation, js.ADMM(0.25, 0.5)),
    "condat_vu": (total_variation, js.CondatVu(0.5, 0.125)),
    "davis_yin": (lambda: problem(js.Identity()), js.DavisYin(1.0)),
    "dual_forward_backward": (total_variation, js.DualForwardBackward(1.0, 0.125, inner_steps=2)),
    "fista": (lambda: problem(None), js.FISTA(0.5)),
    "pd3o": (total_variation, js.PD3O(1.0, 0.125)),
    "pdfp": (total_variation, js.PDFP(1.0, 0.125)),
    "pdhg": (total_variation, js.PDHG(0.375, 0.375)),
    "primal_dual_forward_backward": (
        total_variation,
        js.PrimalDualForwardBackward(1.0, 1.0, 0.125),
    ),
}
# These choose their own, so only their minimiser is the same.
ADAPTIVE = {
    "default": (total_variation, js.Adaptive()),
    "backtracking": (unknown_curvature, js.FISTA()),
}


def waves(*shape):
    """Data that are the same under any version of NumPy's generators."""
    return np.sin(np.arange(np.prod(shape)) ** 2.0).reshape(shape)


def with_total_variation(f, shape, *terms, g=None):
    return js.Problem(f, g, [js.Term(js.L21(0.2), js.Gradient(shape)), *terms])


def tomography():
    A = ct.ParallelBeam((12, 12), np.linspace(0, np.pi, 90, endpoint=False), bins=18)
    sinogram = np.asarray(A(ct.shepp_logan(12))) + 0.1 * waves(90, 18)
    return with_total_variation(js.LeastSquares(A, sinogram), (12, 12), g=js.NonNegative())


# One problem for each kind of state that a default solve leaves, from 0.2.0 on.
ROUTES = {
    "interior_point": (
        lambda: js.Problem(js.LeastSquares(waves(30, 12), waves(30)), js.L1()),
        None,
    ),
    "semismooth": (
        lambda: js.Problem(js.Logistic(np.sign(waves(31)[1:])) @ waves(30, 12), js.L2(0.5)),
        None,
    ),
    "folded": (
        lambda: with_total_variation(
            js.SquaredL2().shift(waves(8, 8)), (8, 8), js.Term(js.L1(0.05), js.Wavelet((8, 8)))
        ),
        None,
    ),
    "inner_loop": (
        lambda: with_total_variation(js.LeastSquares(waves(400, 100), waves(400)), (100,)),
        js.Adaptive(),
    ),
    "restart_free": (tomography, None),
    "backtracking_adaptive": (
        lambda: with_total_variation(unknown_curvature().f, (6,)),
        js.Adaptive(),
    ),
    "plug_and_play": (
        lambda: js.Problem(js.SquaredL2().shift(SIGNAL), js.Denoiser(lambda x: jnp.tanh(x) / 2)),
        None,
    ),
}
ROUTE_STEPS = 3

# The flags of `jaxsplit reconstruct scan.npy`, which is interrupted and then run again.
COMMANDS = {
    "slice": "--slices 1",
    "volume": "",
    "coupled": "--couple",
}
# This file states more than 0.1.0 read, and has faults that it did not screen.
RAW = "reconstruct raw.npz --checkpoint raw.ckpt --max-steps"
REPRODUCE = "reproduce --quick --methods admm --noise 0.05"


def reconstruct(name, output):
    flags = f"{COMMANDS[name]} -o {output} --checkpoint {name}.ckpt --checkpoint-every 0"
    return f"reconstruct scan.npy --arc 180 --layout views,slices,bins {flags}".split()
