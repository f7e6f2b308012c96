"""Reconstruction models: prior image constrained compressed sensing (PICCS) and total variation."""

from typing import Any

import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._core.tree import Scalar, Tree
from jaxsplit.functions.base import Function
from jaxsplit.functions.custom import as_function
from jaxsplit.functions.groups import L21
from jaxsplit.functions.penalties import L1
from jaxsplit.functions.sets import Equals, NonNegative
from jaxsplit.functions.smooth import LeastSquares
from jaxsplit.operators.base import Operator, as_operator
from jaxsplit.operators.gradient import Gradient
from jaxsplit.operators.matrix import Matrix
from jaxsplit.problem import Problem, Term

_NON_NEGATIVE = NonNegative()


def piccs(
    A: Any,
    sinogram: Tree,
    prior: Tree | None,
    prior_weight: Scalar,
    tv_weight: Scalar,
    *,
    isotropic: bool = False,
    weights: Tree = 1.0,
    constraint: Function | None = _NON_NEGATIVE,
    prior_penalty: Function | None = None,
    tv_penalty: Function | None = None,
    prior_transform: Any = None,
    tv_transform: Any = None,
) -> Problem:
    """The regularised general PICCS model of Tang, Wu and Zhu.

        minimise ½‖Ax − b‖² + λ₁φ₁(D₁(x − prior)) + λ₂φ₂(D₂x) over x in C

    By default both penalties are total variation and C is x ≥ 0.

    Args:
        A: The projector. A bare matrix takes the shape of the image from `prior`.
        sinogram: The readings b.
        prior: An earlier image of the object. With None there is no prior term.
        prior_weight: λ₁.
        tv_weight: λ₂.
        isotropic: Make the default penalty `L21()` instead of `L1()`.
        weights: A weight on the squared misfit of each reading. 0 leaves a reading out.
        constraint: The set C, or None for no constraint.
        prior_penalty: φ₁, any function with a prox.
        tv_penalty: φ₂.
        prior_transform: D₁, any operator. The default is the gradient.
        tv_transform: D₂.

    Returns:
        A problem whose terms are keyed "prior" and "tv".

    Example:
        >>> import numpy as np
        >>> import jaxsplit as js
        >>> from jaxsplit import ct
        >>> truth = ct.shepp_logan(16)
        >>> A = ct.ParallelBeam((16, 16), np.linspace(0, np.pi, 6, endpoint=False), 24)
        >>> solution = js.solve(ct.piccs(A, A(truth), 0.9 * truth, 0.4, 0.01))
        >>> round(float(ct.snr(truth, solution.x)))
        21
    """
    A = _projector(A, sinogram, prior)
    terms = _regularisers(
        A,
        prior,
        isotropic,
        (
            checks.non_negative(prior_weight, "prior_weight") if prior is not None else 0.0,
            prior_penalty,
            prior_transform,
        ),
        (checks.non_negative(tv_weight, "tv_weight"), tv_penalty, tv_transform),
    )
    return Problem(LeastSquares(A, sinogram, weights), constraint, terms)


def constrained_piccs(
    A: Any,
    sinogram: Tree,
    prior: Tree | None,
    alpha: Scalar,
    *,
    isotropic: bool = False,
    constraint: Function | None = _NON_NEGATIVE,
    prior_penalty: Function | None = None,
    tv_penalty: Function | None = None,
    prior_transform: Any = None,
    tv_transform: Any = None,
) -> Problem:
    """The general PICCS model of Tang and Zong, for readings without noise.

        minimise αφ₁(D₁(x − prior)) + (1 − α)φ₂(D₂x) over x in C with Ax = b

    With `constraint=None` it is the original PICCS model of Chen, Tang and Leng. Noise can leave
    Ax = b without a solution, and then a solve does not converge: use `piccs` for such data.

    Args:
        alpha: α in [0, 1], the share of the prior term. The other arguments are those of `piccs`.

    Returns:
        A problem whose terms are keyed "data", "prior" and "tv".
    """
    alpha = checks.in_range(alpha, "alpha", "[0, 1]", lambda a: (a < 0) | (a > 1))
    if prior is None and tree.is_concrete(alpha) and np.any(np.asarray(alpha) != 0):
        raise ValueError("An alpha above 0 needs a prior image. Give one, or use `constrained_tv`.")
    A = _projector(A, sinogram, prior)
    terms = _regularisers(
        A,
        prior,
        isotropic,
        (alpha, prior_penalty, prior_transform),
        (1 - alpha, tv_penalty, tv_transform),
    )
    return Problem(g=constraint, terms={"data": Term(Equals(sinogram), A), **terms})


def constrained_tv(
    A: Any, sinogram: Tree, *, isotropic: bool = False, constraint: Function | None = _NON_NEGATIVE
) -> Problem:
    """The least total variation over x in C with Ax = b: `constrained_piccs` at α = 0.

    Returns:
        A problem whose terms are keyed "data" and "tv".
    """
    return constrained_piccs(A, sinogram, None, 0.0, isotropic=isotropic, constraint=constraint)


def _projector(A: Any, sinogram: Tree, prior: Tree | None) -> Operator:
    """A as an operator, checked against the sinogram and the prior."""
    shapes = [
        None if value is None else tree.shapes(checks.numeric(value, name))
        for name, value in (("prior", prior), ("sinogram", sinogram))
    ]
    if hasattr(A, "shape") and not isinstance(A, Operator):
        if prior is None:
            raise ValueError(
                "A bare matrix does not tell the shape of the image. "
                "Give it as `Matrix(A, in_shape=image_shape, out_shape=sinogram.shape)`."
            )
        return Matrix(A, *shapes)
    A = as_operator(A, "A")
    sides = (("prior", "takes", A.in_structure), ("sinogram", "gives", A.out_structure))
    for shape, (name, verb, side) in zip(shapes, sides, strict=True):
        if shape is not None and side is not None and shape != tree.shapes(side):
            raise ValueError(
                f"The {name} has shape {shape}, but A {verb} shape {tree.shapes(side)}."
            )
    return A


def _regularisers(
    A: Operator,
    prior: Tree | None,
    isotropic: bool,
    prior_part: tuple[Any, Function | None, Any],
    tv_part: tuple[Any, Function | None, Any],
) -> dict[str, Term]:
    """The two penalty terms, each from its weight, its penalty and its transform."""
    shape = tree.shapes(A.in_structure)
    D = None if shape is None else Gradient(shape)

    def term(name: str, weight: Any, penalty: Function | None, transform: Any) -> Term:
        if transform is None and D is None:
            raise ValueError("A must declare the shape of the image, as in `Identity(shape)`.")
        if penalty is None:
            h = L21(weight) if isotropic else L1(weight)
        else:
            h = weight * as_function(penalty, f"{name}_penalty")
        return Term(h, D if transform is None else transform)

    terms = {"tv": term("tv", *tv_part)}
    if prior is None:
        return terms
    centred = term("prior", *prior_part)
    return {"prior": Term(centred.h.shift(centred.B(prior)), centred.B), **terms}
