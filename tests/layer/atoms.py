"""CVXPY's atoms, each as a function of a vector of six entries."""

import cvxpy as cp
import numpy as np
import scipy.sparse

rng = np.random.default_rng(0)
A = rng.normal(size=(6, 6))
P, W = A.T @ A / 6, rng.uniform(0.5, 1.5, 6)


def wide(x):
    return cp.reshape(x, (2, 3), order="C")


def square(x):
    """A symmetric 3 × 3 matrix, which is positive definite near the test's points."""
    upper = cp.vec_to_upper_tri(x)
    return cp.symmetric_wrap((upper + upper.T) / 4 + np.diag([1.0, 2.0, 3.0]))


def small(x):
    return cp.symmetric_wrap(cp.bmat([[x[0], x[1] / 4], [x[1] / 4, x[2]]]))


def mixed(x):
    return x[:3] + 1j * x[3:]


def hermitian(x):
    return cp.hermitian_wrap(cp.bmat([[x[0] + 3, x[1] + 1j * x[2]], [x[1] - 1j * x[2], x[3] + 1]]))


def perspective(x):
    v, s = cp.Variable(5), cp.Variable(nonneg=True)
    tied = cp.transforms.indicator([v == x[1:], s == x[0]])
    return cp.perspective(cp.sum_squares(v), s) + tied


def support(x):
    v = cp.Variable(6)
    return cp.suppfunc(v, [cp.norm(v - 0.1) <= 1, v <= 0.3])(x)


PIECEWISE_QUADRATIC = {
    "abs": lambda x: cp.abs(x - 1),
    "norm1": lambda x: cp.norm1(wide(x) - 1, axis=0),
    "sum_squares": lambda x: cp.sum_squares(wide(x), axis=0),
    "square": lambda x: cp.square(cp.pos(x - 1)) + cp.norm(x) ** 2 / 6,
    "quad_form": lambda x: cp.quad_form(x - 1, P) - cp.quad_form(x[:2], -np.ones((2, 2))),
    "quad_form, complex": lambda x: cp.quad_form(mixed(x)[:2], np.array([[2, 1j], [-1j, 1]])),
    "huber": lambda x: cp.huber(x, 0.5),
    "maximum": lambda x: cp.maximum(x[:3], 1) + cp.maximum(x[:3], x[3:], 1.2),
    "minimum": lambda x: cp.minimum(x[:3], x[3:]),
    "neg": lambda x: cp.neg(x - 1),
    "scalene": lambda x: cp.scalene(x - 1, 1, 2),
    "max": lambda x: cp.max(wide(x), axis=0),
    "min": cp.min,
    "ptp": cp.ptp,
    "cummax": lambda x: cp.cummax(cp.cumsum(x - 1)[np.arange(6) != 2]),
    "sum_largest": lambda x: cp.sum_largest(x, 2.5),
    "sum_smallest": lambda x: cp.sum_smallest(x, 2),
    "dotsort": lambda x: cp.dotsort(x, W[:4]),
    "cvar": lambda x: cp.cvar(x, 0.6),
    "log_normcdf": cp.log_normcdf,
}
NORMS_AND_POWERS = {
    "norm_inf": lambda x: cp.norm_inf(wide(x), axis=1),
    "norm2": lambda x: cp.norm(A @ x - 1),
    "mixed_norm": lambda x: cp.mixed_norm(wide(x), 2, 1),
    "tv": lambda x: cp.tv(wide(x)) + cp.tv(x),
    "abs, complex": lambda x: cp.abs(mixed(x)),
    "norm2, complex": lambda x: cp.norm(mixed(x) - 1j) + cp.sum_squares(mixed(x)),
    "std": lambda x: cp.std(x) + cp.var(x),
    "suppfunc": support,
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0]),
    "huber, with a scale": lambda x: cp.huber(x[1:], 0.5, x[0]),
    "perspective": perspective,
    "sqrt": cp.sqrt,
    "inv_pos": cp.inv_pos,
    "power": lambda x: cp.power(x, 3),
    "pnorm": lambda x: cp.pnorm(x, 3),
    "geo_mean": lambda x: cp.geo_mean(x, [1, 2, 1, 1, 2, 1]),
    "harmonic_mean": cp.harmonic_mean,
    "inv_prod": lambda x: cp.inv_prod(x[:2]),
    "power, exactly": lambda x: cp.power(x, 1.7, approx=False),
    "pnorm, exactly": lambda x: cp.pnorm(x, 0.4, approx=False) / 10,
    "geo_mean, exactly": lambda x: cp.geo_mean(x, W, approx=False),
}
EXPONENTIALS = {
    "exp": cp.exp,
    "log": cp.log,
    "log1p": cp.log1p,
    "entr": cp.entr,
    "logistic": cp.logistic,
    "log_sum_exp": lambda x: cp.log_sum_exp(wide(x), axis=0),
    "kl_div": lambda x: cp.kl_div(W, x) + cp.kl_div(x, W) + cp.kl_div(x, x[::-1]),
    "rel_entr": lambda x: cp.rel_entr(W, x) + cp.rel_entr(x, W) + cp.rel_entr(x, x[::-1]),
    "xexp": lambda x: cp.xexp(cp.pos(x)) / 5,
    "loggamma": cp.loggamma,
}
OF_MATRICES = {
    "norm_nuc": lambda x: cp.normNuc(wide(x)),
    "sigma_max": lambda x: cp.sigma_max(wide(x)),
    "log_det": lambda x: cp.log_det(square(x)),
    "lambda_max": lambda x: cp.lambda_max(square(x)),
    "lambda_min": lambda x: cp.lambda_min(square(x)),
    "lambda_sum_largest": lambda x: cp.lambda_sum_largest(square(x), 2),
    "lambda_sum_smallest": lambda x: cp.lambda_sum_smallest(square(x), 2),
    "matrix_frac": lambda x: cp.matrix_frac(x[:3], square(x)),
    "tr_inv": lambda x: cp.tr_inv(square(x)),
    "von_neumann_entr": lambda x: cp.von_neumann_entr(small(x)),
    "quantum_rel_entr": lambda x: cp.quantum_rel_entr(small(x), small(x[3:]), (2, 1)),
    "lambda_max, complex": lambda x: cp.lambda_max(hermitian(x)),
}
FAMILIES = [PIECEWISE_QUADRATIC, NORMS_AND_POWERS, EXPONENTIALS, OF_MATRICES]
CURVED = {name: atom for family in FAMILIES for name, atom in family.items()}

SPARSE = scipy.sparse.random_array((4, 6), density=0.5, rng=0)
AFFINE = {
    "index": lambda x, c: wide(x)[::-1, 1:] + wide(c)[[0, 1], [2, 0]] + x[W > 1][0],
    "transpose": lambda x, c: cp.reshape(x, (1, 2, 3), order="F").T - wide(c).T[:, :, None],
    "stacks": lambda x, c: cp.hstack([cp.vstack([x, c]), cp.concatenate([wide(c), wide(x)], 1)]),
    "diag": lambda x, c: cp.diag(x[:2], 1) + cp.diag(cp.diag(square(c))) + cp.trace(square(x)),
    "upper_tri": lambda x, c: cp.upper_tri(square(x - c)),
    "sum": lambda x, c: cp.sum(wide(x), axis=0, keepdims=True) + cp.mean(c) + cp.sum(x),
    "multiply": lambda x, c: cp.multiply(c, cp.multiply(c + W, x - 1)) / c[0] + x / W,
    "matmul": lambda x, c: wide(c).T @ (wide(x) + 1) @ square(c) @ W[:3] + x @ A[:, :3],
    "batched matmul": lambda x, c: cp.stack([wide(c), wide(W)]) @ square(x),
    "sparse matmul": lambda x, c: SPARSE @ cp.multiply(c, x) + x @ SPARSE.T,
    "outer": lambda x, c: cp.outer(c, x) + cp.outer(x, W),
    "kron": lambda x, c: cp.kron(wide(c), square(x)) + cp.kron(square(x), wide(W)),
    "convolve": lambda x, c: cp.convolve(c[:3], x) + cp.convolve(W[:3], x + c),
    "diff": lambda x, c: cp.diff(x, 2) + cp.cumsum(c)[:4],
    "einsum": lambda x, c: cp.einsum("ij,kj->ik", wide(c), wide(x)),
    "partial_trace": lambda x, c: cp.partial_trace(cp.outer(c, x), [2, 3], 1),
    "complex": lambda x, c: cp.conj(cp.multiply(mixed(c), mixed(x))) + cp.imag(mixed(x) * 2j),
}
