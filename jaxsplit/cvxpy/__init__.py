"""A convex CVXPY problem as a JAX function of its parameters. It needs the extra `cvxpy`."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ModuleNotFoundError(
        'jaxsplit.cvxpy needs CVXPY. Install it with `pip install "jaxsplit[cvxpy]"`.', name="cvxpy"
    )

from jaxsplit.cvxpy.layer import CvxpyLayer

__all__ = ["CvxpyLayer"]
