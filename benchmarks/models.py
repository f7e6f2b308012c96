"""The suite as g(x) + Σ hᵢ(Kᵢx), the form that the peers' PDHG takes, in NumPy and SciPy.

Each peer translates a `Model` into its own classes. Every contestant's result is scored by
`Model.objective`, which shares no code with jaxsplit.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

from benchmarks.inputs import Data

Map = Callable[[np.ndarray], np.ndarray]


class Penalty(NamedTuple):
    """weight·h(z − centre), where h is "squared", "l1", "l21", "kl", "nonnegative" or "zero"."""

    kind: str
    weight: float = 1.0
    centre: Any = None
    counts: Any = None

    def __call__(self, z: np.ndarray) -> float:
        z = z if self.centre is None else z - self.centre
        match self.kind:
            case "squared":
                # A BLAS product would leave its threads spinning during the next timed run.
                value = np.sum(np.abs(z) ** 2) / 2
            case "l1":
                value = np.abs(z).sum()
            case "l21":
                value = np.linalg.norm(z, axis=0).sum()
            case "kl":
                value = scipy.special.kl_div(self.counts, z).sum()
            case "nonnegative":
                value = 0 if z.min() >= 0 else np.inf
            case "zero":
                value = 0
        return float(self.weight * value)

    def stretched(self, gain: float) -> "Penalty":
        """The function z ↦ self(z/gain)."""
        centre, counts = (None if a is None else gain * a for a in (self.centre, self.counts))
        weight = self.weight / gain ** (2 if self.kind == "squared" else 1)
        return Penalty(self.kind, weight, centre, counts)


class Block(NamedTuple):
    """h(gain·Kx), where K is of the `kind` that `maps` lists, and is defined by `array`."""

    h: Penalty
    kind: str
    array: Any = None
    gain: float = 1.0

    def maps(self, shape: tuple[int, ...]) -> tuple[Map, Map]:
        """gain·K and its adjoint. The gain is folded into a stored array where there is one."""
        match self.kind:
            case "matrix":
                A = scipy.sparse.csr_array(self.gain * self.array)
                At = scipy.sparse.csr_array(A.T)
                return lambda x: A @ x.ravel(), lambda y: (At @ y).reshape(shape)
            case "blur":
                symbol = scipy.fft.rfft2(self.gain * self.array)
                conjugate = symbol.conj()
                return (
                    lambda x: scipy.fft.irfft2(symbol * scipy.fft.rfft2(x), shape),
                    lambda y: scipy.fft.irfft2(conjugate * scipy.fft.rfft2(y), shape),
                )
            case "fourier":
                mask = self.gain * self.array
                return (
                    lambda x: mask * scipy.fft.fft2(x, norm="ortho"),
                    lambda y: scipy.fft.ifft2(mask * y, norm="ortho"),
                )
            case "haar":
                return _haar(shape, self.array, self.gain)
            case "gradient" if self.gain == 1:
                return _gradient, _gradient_adjoint
        raise ValueError(f"No operator is of kind {self.kind!r} with gain {self.gain}.")


class Steps(NamedTuple):
    """PDHG's step sizes, the gain of each block, and the modulus γ if it is accelerated."""

    tau: float
    sigma: float
    gains: Sequence[float]
    gamma: float = 0.0


class Penalties(NamedTuple):
    """ADMM's ρ for each block that is not squared and then for such a g, and the steps of conjugate
    gradients in an x-step that is not exact."""

    rhos: Sequence[float]
    inner: float


class Model(NamedTuple):
    """Minimise g(x) plus the blocks, from `zero`."""

    zero: np.ndarray
    g: Penalty
    blocks: list[Block]

    def objective(self, x: np.ndarray) -> float:
        """The objective at x."""
        x = np.reshape(x, self.zero.shape)
        return self.g(x) + sum(block.h(block.maps(x.shape)[0](x)) for block in self.blocks)

    @property
    def is_circulant(self) -> bool:
        """Whether each KᵀK is a convolution, edges aside. Matrices held as bands are Toeplitz."""
        return all(b.kind != "matrix" or b.array.format == "dia" for b in self.blocks)

    def scaled(self, gains: Sequence[float]) -> "Model":
        """The same problem with each operator multiplied by its gain, and its h undoing that."""
        pairs = zip(self.blocks, gains, strict=True)
        return self._replace(blocks=[b._replace(h=b.h.stretched(c), gain=c) for b, c in pairs])

    def squared_norm(self) -> float:
        """‖K‖² of the stacked operator, by ARPACK, to within 1%."""
        shape, size = self.zero.shape, self.zero.size
        maps = [block.maps(shape) for block in self.blocks]

        def normal(x: np.ndarray) -> np.ndarray:
            return sum(adjoint(forward(x.reshape(shape))) for forward, adjoint in maps).ravel()

        operator = scipy.sparse.linalg.LinearOperator((size, size), normal, dtype=self.zero.dtype)
        start = np.random.default_rng(0).standard_normal(size)
        return float(scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-2)[0][0])


def _gradient(x: np.ndarray) -> np.ndarray:
    return np.stack([np.diff(x, axis=k, append=x.take([-1], k)) for k in range(x.ndim)])


def _gradient_adjoint(y: np.ndarray) -> np.ndarray:
    inner = (np.delete(part, -1, k) for k, part in enumerate(y))
    return -sum(np.diff(part, axis=k, prepend=0, append=0) for k, part in enumerate(inner))


def _haar(shape: tuple[int, ...], levels: int, gain: float) -> tuple[Map, Map]:
    import pywt

    def analyse(x: np.ndarray) -> tuple[np.ndarray, Any]:
        return pywt.coeffs_to_array(pywt.wavedec2(x, "haar", "periodization", levels))

    def synthesise(y: np.ndarray) -> np.ndarray:
        return pywt.waverec2(pywt.array_to_coeffs(y, slices, "wavedec2"), "haar", "periodization")

    slices = analyse(np.zeros(shape))[1]
    return lambda x: gain * analyse(x)[0], lambda y: gain * synthesise(y)


def _tv(data: Data, kind: str) -> Block:
    return Block(Penalty(kind, data["weight"]), "gradient")


def _least_squares(data: Data) -> Block:
    return Block(Penalty("squared", centre=data["b"].ravel()), "matrix", data["A"])


def reference(data: Data) -> Model:
    change = Block(Penalty("l1", data["prior_weight"], _gradient(data["prior"])), "gradient")
    blocks = [_least_squares(data), change, _tv(data, "l1")]
    return Model(np.zeros_like(data["prior"]), Penalty("nonnegative"), blocks)


def denoising(data: Data) -> Model:
    b = data["b"]
    return Model(np.zeros_like(b), Penalty("squared", centre=b), [_tv(data, "l21")])


def poisson(data: Data) -> Model:
    counts, kernel = data["counts"], data["kernel"]
    spread = np.pad(kernel, [(0, size - len(kernel)) for size in counts.shape])
    spread = np.roll(spread, -(len(kernel) // 2), (0, 1))
    fit = Penalty("kl", centre=np.full_like(counts, -data["background"]), counts=counts)
    blocks = [Block(fit, "blur", spread), _tv(data, "l21")]
    return Model(np.zeros_like(counts), Penalty("nonnegative"), blocks)


def mri(data: Data) -> Model:
    fit = Block(Penalty("squared", centre=data["b"]), "fourier", data["mask"])
    sparsity = Block(Penalty("l1", data["wavelet_weight"]), "haar", data["levels"])
    return Model(np.zeros_like(data["b"]), Penalty("zero"), [fit, sparsity, _tv(data, "l21")])


def fused_lasso(data: Data) -> Model:
    blocks = [_least_squares(data), _tv(data, "l1")]
    return Model(np.zeros(data["A"].shape[1]), Penalty("l1", data["l1_weight"]), blocks)


def lasso(data: Data) -> Model:
    return Model(
        np.zeros(data["A"].shape[1]), Penalty("l1", data["weight"]), [_least_squares(data)]
    )


def trend(data: Data) -> Model:
    b = data["b"]
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(b.size - 2, b.size))
    kinks = Block(Penalty("l1", data["weight"]), "matrix", D)
    return Model(np.zeros_like(b), Penalty("squared", centre=b), [kinks])
