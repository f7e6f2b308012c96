"""The list of operators, each with the same map written in NumPy or SciPy."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pywt
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR

import jaxsplit as js

rng = np.random.default_rng(0)
SHAPE = (6, 8)
M = rng.normal(size=(5, 6))
Z = M + 1j * rng.normal(size=(5, 6))
SPARSE = M * (rng.random((5, 6)) < 0.4)
# Rows from empty to full, which are stored in different ways.
RAGGED = rng.normal(size=(40, 48)) * (rng.random((40, 48)) < np.linspace(0, 1, 40)[:, None] ** 4)
WIDE = rng.normal(size=(7, 8))
KEEP = rng.random(SHAPE) < 0.5
COILS = rng.normal(size=(2, *SHAPE)) + 1j * rng.normal(size=(2, *SHAPE))
EDGES = np.array([(0, 1), (1, 2), (5, 0), (0, 3), (4, 4), (0, 1)])
POINTS = np.linspace(-0.5, 0.7, 12).reshape(3, 2, 2) ** [1, 3]
PAIR = {"u": np.zeros(6), "v": np.zeros(5)}


@dataclasses.dataclass(frozen=True)
class Case:
    """How to build an operator, and what it should compute."""

    build: Callable[[], js.Operator]
    reference: Callable


def gradient(x, axes=(0, 1)):
    return np.stack([np.diff(x, axis=a, append=np.take(x, [-1], a)) for a in axes])


def symmetrized_gradient(w):
    down, across = w[0, :-1], w[1, :, :-1]
    result = np.zeros((3, *SHAPE), w.dtype)
    result[0, 1:-1] = np.diff(down, axis=0)
    result[1, :, 1:-1] = np.diff(across, axis=1)
    result[2, :-1, :-1] = (np.diff(down, axis=1) + np.diff(across, axis=0)) / np.sqrt(2)
    return result


def convolution(kernel, shape, boundary):
    mode = {"zero": "constant", "periodic": "wrap", "reflect": "reflect"}[boundary]
    full = kernel.reshape((1,) * (len(shape) - kernel.ndim) + kernel.shape)
    return Case(
        lambda: js.Convolution(kernel, shape, boundary),
        lambda x: scipy.ndimage.convolve(x, full, mode=mode),
    )


def wavelet(shape, name, levels, axes=None):
    def reference(x):
        coefficients = pywt.wavedecn(x, name, "periodization", levels, axes)
        return pywt.coeffs_to_array(coefficients, axes=axes)[0]

    return Case(lambda: js.Wavelet(shape, name, levels, axes=axes), reference)


def undecimated(shape, name, levels, axes=None):
    def reference(x):
        coarse, *details = pywt.swtn(x, name, levels, axes=axes, trim_approx=True, norm=True)
        return [coarse, *(level[key] for level in details for key in sorted(level))]

    return Case(lambda: js.UndecimatedWavelet(shape, name, levels, axes=axes), reference)


def fourier_sums(x, points):
    pixels = np.indices(x.shape).reshape(x.ndim, -1) - np.array(x.shape)[:, None] // 2
    return np.exp(-2j * np.pi * (points @ pixels)) @ x.ravel() / np.sqrt(x.size)


def external(matrix):
    operator = scipy.sparse.linalg.aslinearoperator(matrix)
    return Case(lambda: js.ExternalOperator(operator, (2, 3)), lambda x: matrix @ x.ravel())


def traced(build, *arguments):
    """Build under jit, where no argument is concrete."""
    return lambda: jax.jit(build)(*arguments)


CASES = {
    "Identity": Case(lambda: js.Identity((3,)), lambda x: x),
    "dense": Case(lambda: js.Matrix(M, (2, 3), (5, 1)), lambda x: M @ x.reshape(6, 1)),
    "dense, columns": Case(lambda: js.Matrix(Z, (6, 2)), lambda x: Z @ x),
    "SciPy, columns": Case(
        lambda: js.Matrix(scipy.sparse.csr_array(SPARSE), (6, 2)), lambda x: SPARSE @ x
    ),
    "WithIntercept": Case(
        lambda: js.WithIntercept(js.Matrix(M, (6, 2))), lambda x: M @ x["coef"] + x["intercept"]
    ),
    "dense, complex": Case(lambda: js.Matrix(jnp.asarray(Z)), lambda x: Z @ x),
    "SciPy": Case(lambda: js.Matrix(scipy.sparse.csr_array(RAGGED)), lambda x: RAGGED @ x),
    "SciPy, complex": Case(lambda: js.Matrix(scipy.sparse.coo_matrix(Z)), lambda x: Z @ x),
    "BCOO": Case(lambda: js.Matrix(BCOO.fromdense(SPARSE, nse=20)), lambda x: SPARSE @ x),
    "BCSR": Case(
        lambda: js.Matrix(BCSR.from_scipy_sparse(scipy.sparse.csr_array(SPARSE))),
        lambda x: SPARSE @ x,
    ),
    "BCOO, traced": Case(
        lambda: jax.jit(js.Matrix)(BCOO.fromdense(SPARSE, nse=20)), lambda x: SPARSE @ x
    ),
    "Gradient": Case(lambda: js.Gradient(SHAPE), gradient),
    "Gradient, some axes": Case(
        lambda: js.Gradient((2, 3, 4), axes=(2, 0)), lambda x: gradient(x, (2, 0))
    ),
    "linear_operator": Case(lambda: js.linear_operator(jnp.cumsum, like=np.zeros(5)), np.cumsum),
    "linear_operator, complex": Case(
        lambda: js.linear_operator(jnp.fft.fft, like=np.zeros(5, complex)), np.fft.fft
    ),
    "linear_operator, pair": Case(
        lambda: js.linear_operator(lambda x: M @ x, lambda y: y @ M, like=np.zeros(6)),
        lambda x: M @ x,
    ),
    "algebra": Case(
        lambda: (2j * js.Matrix(Z).H) @ M - js.Identity() / 2,
        lambda x: 2j * Z.conj().T @ M @ x - x / 2,
    ),
    "multiple": Case(lambda: -3 * js.Gradient(SHAPE), lambda x: -3 * gradient(x)),
    "Diagonal": Case(lambda: js.Diagonal({"u": M, "v": Z}), lambda x: [M * x["u"], Z * x["v"]]),
    "Diagonal, broadcast": Case(lambda: js.Diagonal(COILS, SHAPE), lambda x: COILS * x),
    "sampled spectrum": Case(
        lambda: js.Mask(KEEP) @ (2j * js.Fourier(SHAPE)),
        lambda x: 2j * KEEP * np.fft.fftn(x, norm="ortho"),
    ),
    "Mask": Case(lambda: js.Mask(KEEP), lambda x: KEEP * x),
    "Mask, broadcast": Case(lambda: js.Mask(KEEP[0] * 1, SHAPE), lambda x: KEEP[0] * x),
    "Selection, booleans": Case(lambda: js.Selection(KEEP), lambda x: x[KEEP]),
    "Selection, repeats": Case(lambda: js.Selection(EDGES - 2, 7), lambda x: x[EDGES - 2]),
    "Selection, traced": Case(traced(lambda i: js.Selection(i, 7), EDGES), lambda x: x[EDGES]),
    "Fourier": Case(lambda: js.Fourier(SHAPE), lambda x: np.fft.fft2(x, norm="ortho")),
    "Fourier, centered": Case(
        lambda: js.Fourier((2, 5), axes=-1, centered=True),
        lambda x: np.fft.fftshift(np.fft.fft(np.fft.ifftshift(x, 1), norm="ortho"), 1),
    ),
    **{
        f"Convolution, {boundary}, {kernel.shape}": convolution(kernel, SHAPE, boundary)
        for boundary in ("zero", "periodic", "reflect")
        for kernel in (M[:2, :3], WIDE)
    },
    "Convolution, complex": convolution(WIDE * 1j**WIDE, (2, 5, 6), "reflect"),
    "Convolution, separable": convolution(np.outer(Z[0], M[:, 0]), SHAPE, "reflect"),
    "Convolution, 3D": convolution(WIDE.reshape(2, 4, 7), (3, 4, 4), "zero"),
    "Convolution, long kernel": convolution(WIDE.ravel(), (9,), "periodic"),
    "Wavelet, Haar": wavelet((8, 4), "haar", 2),
    "Wavelet, db2": wavelet((3, 12), "db2", 2, axes=(1,)),
    "Wavelet, db5": wavelet((20,), "db5", 1),
    "UndecimatedWavelet, Haar": undecimated((4, 4), "haar", 2),
    "UndecimatedWavelet, db2": undecimated((2, 8), "db2", 2, axes=(1,)),
    "NonuniformFourier": Case(
        lambda: js.NonuniformFourier((3, 4), POINTS, tol=1e-13), lambda x: fourier_sums(x, POINTS)
    ),
    "MultiCoil": Case(
        lambda: js.MultiCoil(COILS, js.Fourier(SHAPE)),
        lambda x: np.fft.fft2(COILS * x, norm="ortho"),
    ),
    "Downsample": Case(lambda: js.Downsample(SHAPE, (2, 3)), lambda x: x[::2, ::3]),
    "Downsample, means": Case(
        lambda: js.Downsample(SHAPE, 2, average=True), lambda x: x.reshape(3, 2, 4, 2).mean((1, 3))
    ),
    "ExternalOperator": external(M),
    "ExternalOperator, complex": external(Z),
    "Difference": Case(lambda: js.Difference(SHAPE, 3, 0), lambda x: np.diff(x, 3, 0)),
    "Difference, long": Case(lambda: js.Difference(40, 2), lambda x: np.diff(x, 2)),
    "SymmetrizedGradient": Case(lambda: js.SymmetrizedGradient(SHAPE), symmetrized_gradient),
    "GraphGradient": Case(
        lambda: js.GraphGradient(EDGES, (7, 2), M[0]),
        lambda x: M[0, :, None] * (x[EDGES[:, 1]] - x[EDGES[:, 0]]),
    ),
    "GraphGradient, traced": Case(
        traced(lambda edges: js.GraphGradient(edges, 6), EDGES),
        lambda x: x[EDGES[:, 1]] - x[EDGES[:, 0]],
    ),
    "banded": Case(
        lambda: js.Diagonal(M[0, :4]) @ js.Difference(5) @ (2 * js.Difference(6)),
        lambda x: 2 * M[0, :4] * np.diff(x, 2),
    ),
    "banded sum": Case(
        lambda: js.Difference(6).H @ js.Difference(6) + js.Identity(),
        lambda x: x - np.diff(np.diff(x), prepend=0, append=0),
    ),
    "Stack": Case(
        lambda: js.Stack({"a": Z, "b": [js.Identity(), js.Difference(6)]}),
        lambda x: [Z @ x, x, np.diff(x)],
    ),
    "BlockDiagonal": Case(
        lambda: js.BlockDiagonal((M, js.Gradient(SHAPE))), lambda x: [M @ x[0], gradient(x[1])]
    ),
    "copies of an output": Case(
        lambda: js.Stack([None, None]) @ js.Matrix(M), lambda x: [M @ x] * 2
    ),
    "sum of inputs": Case(lambda: M @ js.Stack([None, None]).H, lambda x: M @ (x[0] + x[1])),
    "Component": Case(lambda: js.Component("v", PAIR), lambda x: x["v"]),
    "row of blocks": Case(
        lambda: M @ js.Component("u", PAIR) - js.Component("v", PAIR), lambda x: M @ x["u"] - x["v"]
    ),
}
