"""Minimise f(x) + g(x) + Σ hᵢ(Bᵢx) by first-order splitting, in JAX."""

from jaxsplit import extend  # noqa: F401
from jaxsplit.checkpoint import Checkpoint, CheckpointError, load_state, save_state
from jaxsplit.derivatives import Implicit, Unrolled
from jaxsplit.functions.affine import AffineSet, HalfSpace, Hyperplane, Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.calculus import Conjugate, MoreauEnvelope, SeparableSum
from jaxsplit.functions.cones import ExponentialCone, PowerCone
from jaxsplit.functions.custom import Proximable, Smooth
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.functions.groups import L21, GroupLasso
from jaxsplit.functions.logarithms import LogBarrier, NegativeEntropy
from jaxsplit.functions.losses import EpsilonInsensitive, Hinge, Logistic, Quantile, SquaredHinge
from jaxsplit.functions.matrices import NegativeLogDet, Nuclear, PositiveSemidefinite, SpectralBall
from jaxsplit.functions.norms import L2, L1Ball, L2Ball, LInf, Simplex
from jaxsplit.functions.ordered import Monotone, SortedL1
from jaxsplit.functions.penalties import L1, ElasticNet, Huber, SquaredL2
from jaxsplit.functions.poisson import KullbackLeibler, PoissonLoss
from jaxsplit.functions.sets import Box, Equals, NonNegative, SecondOrderCone
from jaxsplit.functions.smooth import LeastSquares, Quadratic
from jaxsplit.functions.softmax import SoftmaxLoss
from jaxsplit.methods.adaptive.method import Adaptive
from jaxsplit.methods.admm import ADMM
from jaxsplit.methods.base import Method
from jaxsplit.methods.dual_forward_backward import PDFP, DualForwardBackward
from jaxsplit.methods.fista import FISTA
from jaxsplit.methods.pdhg import PDHG
from jaxsplit.methods.primal_dual import CondatVu, PrimalDualForwardBackward
from jaxsplit.methods.three_operator import PD3O, DavisYin
from jaxsplit.operators.base import Identity, Operator
from jaxsplit.operators.blocks import BlockDiagonal, Component, Stack
from jaxsplit.operators.coils import MultiCoil
from jaxsplit.operators.convolution import Convolution
from jaxsplit.operators.custom import check_adjoint, linear_operator
from jaxsplit.operators.diagonal import Diagonal, Mask, Selection
from jaxsplit.operators.differences import Difference, GraphGradient, SymmetrizedGradient
from jaxsplit.operators.downsample import Downsample
from jaxsplit.operators.external import ExternalOperator
from jaxsplit.operators.fourier import Fourier
from jaxsplit.operators.gradient import Gradient
from jaxsplit.operators.intercept import WithIntercept
from jaxsplit.operators.matrix import Matrix
from jaxsplit.operators.nonuniform_fourier import NonuniformFourier
from jaxsplit.operators.norm import operator_norm
from jaxsplit.operators.undecimated_wavelet import UndecimatedWavelet
from jaxsplit.operators.wavelet import Wavelet
from jaxsplit.optimizer import splitting_optimizer
from jaxsplit.path import solve_path
from jaxsplit.problem import Problem, Term
from jaxsplit.solution import ConvergenceWarning, History, Records, Solution, State, Status
from jaxsplit.solve import explain, solve

__all__ = [
    "ADMM",
    "FISTA",
    "L1",
    "L2",
    "L21",
    "PD3O",
    "PDFP",
    "PDHG",
    "Adaptive",
    "AffineSet",
    "BlockDiagonal",
    "Box",
    "Checkpoint",
    "CheckpointError",
    "Component",
    "CondatVu",
    "Conjugate",
    "ConvergenceWarning",
    "Convolution",
    "DavisYin",
    "Denoiser",
    "Diagonal",
    "Difference",
    "Downsample",
    "DualForwardBackward",
    "ElasticNet",
    "EpsilonInsensitive",
    "Equals",
    "ExponentialCone",
    "ExternalOperator",
    "Fourier",
    "Function",
    "Gradient",
    "GraphGradient",
    "GroupLasso",
    "HalfSpace",
    "Hinge",
    "History",
    "Huber",
    "Hyperplane",
    "Identity",
    "Implicit",
    "KullbackLeibler",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "Logistic",
    "Mask",
    "Matrix",
    "Method",
    "Monotone",
    "MoreauEnvelope",
    "MultiCoil",
    "NegativeEntropy",
    "NegativeLogDet",
    "NonNegative",
    "NonuniformFourier",
    "Nuclear",
    "Operator",
    "PoissonLoss",
    "PositiveSemidefinite",
    "PowerCone",
    "PrimalDualForwardBackward",
    "Problem",
    "Proximable",
    "Quadratic",
    "Quantile",
    "Records",
    "SecondOrderCone",
    "Selection",
    "SeparableSum",
    "Simplex",
    "Smooth",
    "SoftmaxLoss",
    "Solution",
    "SortedL1",
    "SpectralBall",
    "SquaredHinge",
    "SquaredL2",
    "Stack",
    "State",
    "Status",
    "SymmetrizedGradient",
    "Term",
    "UndecimatedWavelet",
    "Unrolled",
    "Wavelet",
    "WithIntercept",
    "check_adjoint",
    "explain",
    "linear_operator",
    "load_state",
    "operator_norm",
    "save_state",
    "solve",
    "solve_path",
    "splitting_optimizer",
]
