"""What a newcomer gets wrong. Each message must name the cause, and then the remedy."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import ct
from jaxsplit.cli import main

A, b, image = np.ones((3, 4)), np.ones(3), np.ones((4, 4))
D = js.Gradient((4, 4))
fit, denoise = js.LeastSquares(A, b), js.SquaredL2().shift(image)
tv = js.Term(js.L1(), D)


def solve(*parts, **options):
    return js.solve(js.Problem(*parts), **options)


# The mistake, the words that name its cause, and those that give the remedy.
MISTAKES = {
    "operator for another shape": (
        lambda: solve(denoise, None, {"tv": tv, "wave": js.Term(js.L1(), js.Wavelet((8, 8)))}),
        "terms['wave'] does not fit x, which has shape (4, 4) … shape (8, 8)",
        "build the operator for it",
    ),
    "data of another shape": (
        lambda: solve(denoise, None, {"tv": js.Term(js.L1(), js.Gradient((5, 5)))}),
        "f does not fit x, which has shape (5, 5) (from the operator of terms['tv']) … (4, 4)",
        "one value for each entry",
    ),
    "prior of another shape": (
        lambda: solve(denoise, None, {"prior": js.Term(js.L1().shift(np.ones((3, 3))), D)}),
        "terms['prior'] does not fit Bx, which has shape (2, 4, 4) … shift has shape (3, 3)",
        "one value for each entry",
    ),
    "prior without its operator": (
        lambda: solve(denoise, None, {"prior": js.Term(js.L1().shift(image), D)}),
        "terms['prior'] … (2, 4, 4) … shift c has the shape of x, (4, 4)",
        "Term(h.shift(B(c)), B)",
    ),
    "x0 of another shape": (
        lambda: solve(fit, x0=np.zeros(5)),
        "shape (5,) (from x0) … shape (4,)",
        "Reshape",
    ),
    "column of weights": (
        lambda: solve(fit, js.L1(np.ones((4, 1)))),
        "g does not fit … L1's weight has shape (4, 1) … shape (4,)",
        "Give a scalar",
    ),
    "pytree weight on an array": (
        lambda: solve(fit, js.L1({"a": 1.0})),
        "L1's weight has shape {'a': ()}, but the argument has shape (4,)",
        "laid out like the argument",
    ),
    "pytree weight with other keys": (
        lambda: solve(js.SquaredL2().shift({"u": b}), js.L1({"v": 1.0})),
        "{'v': ()} … {'u': (3,)}",
        "laid out like the argument",
    ),
    "pytree weight on groups": (
        lambda: solve(denoise, None, [js.Term(js.L21({"a": 1.0}), D)]),
        "its weight has shape {'a': ()}",
        "one weight for each group, of shape (4, 4)",
    ),
    "bare matrix on an image": (
        lambda: solve(js.LeastSquares(np.ones((3, 16)), b), None, [tv]),
        "f does not fit x … (16,), but got (4, 4)",
        "Matrix(M, in_shape=(4, 4))",
    ),
    "bare matrix before an image term": (
        lambda: solve(None, None, [js.Term(js.L1(), np.ones((3, 16))), tv]),
        "terms[1] does not fit x … (4, 4), but got (16,)",
        "Matrix(M, in_shape=(4, 4))",
    ),
    "bare matrix beside image data": (
        lambda: solve(denoise, None, [js.Term(js.L1(), np.ones((3, 16)))]),
        "shift has shape (4, 4) … (16,)",
        "Matrix(M, in_shape=(4, 4))",
    ),
    "bare matrix for a sinogram": (
        lambda: js.LeastSquares(np.ones((16, 3)), image),
        "(16,) … (4, 4)",
        "Matrix(M, out_shape=(4, 4))",
    ),
    "bare matrix under a gradient": (
        lambda: D @ np.ones((16, 3)),
        "takes shape (4, 4) … gives shape (16,)",
        "Matrix(M, out_shape=(4, 4))",
    ),
    "column in a direct call": (lambda: js.L1(b[:, None])(b), "(3, 1) … (3,)", "Give a scalar"),
    "column of steps": (lambda: js.L1().prox(b, b[:, None]), "step has shape (3, 1)", "a scalar"),
    "column for a normal": (lambda: js.HalfSpace(b[:, None])(b), "normal has shape", "a scalar"),
    "column for x": (
        lambda: js.Problem(js.SquaredL2().shift(b)).value(b[:, None]),
        "(3,) … (3, 1)",
        "laid out like the argument",
    ),
    "unlike bounds": (lambda: js.Box(b, np.ones(4)), "lower has shape (3,) … (4,)", "like x"),
    "masked data": (
        lambda: js.LeastSquares(A, np.ma.masked_equal([1, 0, 1], 0)),
        "b is a masked array",
        "weight of 0",
    ),
    "minus for a shift": (lambda: js.L1() - b, "not convex", "`h.shift(c)`"),
    "constant in f": (lambda: fit + 1.0, "A constant", "Leave it out"),
    "constant in an operator": (lambda: D + 1, "but got 1", "`B + c * Identity()`"),
    "prox of least squares": (lambda: fit.prox(np.ones(4), 1), "no proximal map", "`grad`"),
    "real example for a complex x": (
        lambda: js.linear_operator(jnp.fft.fft, like=b)(1j * b),
        "would drop the imaginary part",
        "`like` complex",
    ),
    "operator that returns nothing": (
        lambda: js.linear_operator(lambda x: None, like=b),
        "matvec returns None",
        "Return Bx",
    ),
    "branch in f": (
        lambda: solve(js.Smooth(lambda x: max(x.sum(), 0) ** 2), x0=b),
        "f applies Python's `if`",
        "`jnp.where`",
    ),
    "x for a state": (
        lambda: js.FISTA().step(js.Problem(fit), np.ones(4)),
        "FISTA.step takes … float64[4]",
        "method.init(problem, x0)",
    ),
    "another method's state": (
        lambda: js.ADMM().step(js.Problem(fit), js.State(np.ones(4), ())),
        "a state of its own … State",
        "state=state",
    ),
    "column for b": (lambda: js.LeastSquares(A, b[:, None]), "(3,) … (3, 1)", "Reshape b"),
    "weights for x, not for b": (
        lambda: js.LeastSquares(A, b, np.ones(4)),
        "LeastSquares' weight has shape (4,) … (3,)",
        "one value for each entry",
    ),
    "no shape at all": (lambda: solve(None, js.L1()), "Nothing … fixes the shape of x", "`x0=`"),
    "flattened image": (lambda: D(image.ravel()), "(4, 4), but got (16,)", "Reshape"),
    "image for a shape": (lambda: js.Gradient(image), "got float64[4,4]", "`array.shape`"),
    "non-smooth f": (lambda: js.Problem(js.L1()), "f must be smooth, but L1", "`g=`"),
    "least squares as g": (lambda: js.Problem(g=fit), "LeastSquares has none", "`f=`"),
    "matrix for f": (lambda: js.Problem(A), "f must be … function", "LeastSquares(A, b)"),
    "bare Python f": (lambda: js.Problem(lambda x: x @ x), "the function <lambda>", "Smooth(fun)"),
    "class for g": (lambda: js.Problem(g=js.NonNegative), "the class NonNegative", "NonNegative("),
    "terms in the place of g": (lambda: js.Problem(denoise, [tv]), "g must be", "`terms=["),
    "two functions as g": (lambda: js.Problem(fit, [js.L1(), js.L2()]), "g must be", "`terms=["),
    "term without a list": (lambda: js.Problem(terms=tv), "terms must be a list", "[Term(h, B)]"),
    "pair for a term": (lambda: js.Problem(terms=[(js.L1(), D)]), "terms[0]", "`Term(h, B)`"),
    "mixed keys": (lambda: js.Problem(terms={"a": tv, 1: tv}), "cannot sort", "Use strings"),
    "swapped Term": (lambda: js.Term(D, js.L1()), "swapped", "Term(function, operator)"),
    "operator as a weight": (lambda: js.L1(D), "weight … got Gradient", "Term(function, operator)"),
    "function of an operator": (lambda: js.L1()(D), "got Gradient", "Term(function, operator)"),
    "non-smooth composition": (lambda: js.Problem(g=js.L1() @ D), "has none", "Term(h, B)"),
    "non-smooth sum": (lambda: js.Problem(fit + js.L1()), "f must be smooth", "the whole sum"),
    "term added to f": (lambda: denoise + tv, "got Term", "`terms=["),
    "scaled term": (lambda: 0.5 * tv, "Terms cannot be scaled", "Term(c * h, B)"),
    "gradient of a norm": (lambda: js.L1().grad(b), "L1 is not smooth", "MoreauEnvelope"),
    "negative weight": (lambda: js.L1(-1), "L1's weight … got -1", "[0, inf)"),
    "bare Python operator": (lambda: js.Term(js.L1(), jnp.diff), "B must be", "linear_operator("),
    "class for an operator": (lambda: js.Term(js.L1(), js.Gradient), "the class", "Gradient(...)"),
    "transpose": (lambda: D.T, "no `.T`", "`.H`"),
    "star to apply": (lambda: D * image, "factor must be a scalar", "`B(x)`"),
    "composed backwards": (lambda: D @ js.Gradient((4, 4)), "(4, 4) … (2, 4, 4)", "applied first"),
    "shape for an example": (
        lambda: js.linear_operator(jnp.cumsum, like=(3,)),
        "not a shape",
        "jnp.zeros((3,))",
    ),
    "NumPy in an operator": (
        lambda: js.linear_operator(np.diff, like=b),
        "matvec calls NumPy",
        "`jax.numpy`",
    ),
    "NumPy in f": (
        lambda: solve(js.Smooth(lambda x: np.exp(x).sum()), x0=b),
        "f calls NumPy",
        "`jax.numpy`",
    ),
    "f that is not a scalar": (
        lambda: solve(js.Smooth(jnp.square), x0=b),
        "must return a real scalar",
        "Sum its entries",
    ),
    "term for a problem": (lambda: js.solve(tv), "Expected a Problem", "Problem(f="),
    "class for a method": (lambda: solve(fit, method=js.PDHG), "the class PDHG", "`PDHG()`"),
    "name for a method": (lambda: solve(fit, method="admm"), "'admm'", "`PDHG()`"),
    "misspelt stopping rule": (lambda: solve(fit, stop="residuals"), "'residuals'", '"residual"'),
    "state for x0": (lambda: solve(fit, x0=js.State(np.ones(4), ())), "got State", "`.x`"),
    "FISTA with a term": (
        lambda: solve(denoise, None, [tv], method=js.FISTA()),
        "has terms[0]",
        "use PD3O",
    ),
    "count for the angles": (lambda: ct.ParallelBeam((4, 4), 20, 8), "angles", "np.linspace"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_the_message_names_cause_and_remedy(name):
    mistake, cause, remedy = MISTAKES[name]
    with pytest.raises((TypeError, ValueError, AttributeError)) as caught:
        mistake()
    assert re.search(".*".join(map(re.escape, cause.split(" … "))), str(caught.value))
    assert remedy in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "cause", "remedy"),
    [
        ("reconstruct scan.mat -o image.npy --wieght 1", "--wieght", "--help"),
        ("reconstruct scan.mat", "-o", "--help"),
        ("reconstuct scan.mat -o image.npy", "reconstuct", "reconstruct"),
        ("demo --size big", "'big'", "--help"),
    ],
)
def test_the_command_says_it_in_one_line(arguments, cause, remedy, capsys):
    with pytest.raises(SystemExit) as caught:
        main(arguments.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert caught.value.code == 2
    assert cause in line
    assert remedy in line


def test_terms_may_be_none_or_generated():
    assert js.Problem(denoise, None, None).terms == ()
    assert js.Problem(terms=(tv for _ in range(2))).terms == [tv, tv]


def test_a_shift_may_broadcast_when_that_is_spelt_out():
    problem = js.Problem(denoise, terms=[js.Term(js.L1().shift(image[None]), D)])
    assert js.PDFP().init(problem).y[0].shape == (2, 4, 4)


def test_a_problem_prints_as_it_was_written():
    terms = {"edges": js.Term(js.L1(0.5).shift(b), js.Matrix(A) @ (2 * js.Identity(4)).H)}
    matrix = "Matrix(dense, in_shape=(4,), out_shape=(3,))"
    assert repr(js.Problem(fit + js.SquaredL2(), js.NonNegative(), terms)).splitlines() == [
        "Problem(",
        f"  f = (LeastSquares({matrix}, b=float64[3], weight=1) + SquaredL2(weight=1))",
        "  g = NonNegative()",
        "  terms['edges'] = Term(L1(weight=0.5).shift(float64[3]), "
        f"({matrix} @ (2 * Identity(shape=(4,))).H))",
        ")",
    ]
