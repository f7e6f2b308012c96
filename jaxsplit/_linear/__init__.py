"""The linear systems of Newton-type steps and of derivatives."""

from jaxsplit._linear.banded import Banded
from jaxsplit._linear.dense import Dense
from jaxsplit._linear.sparse import Sparse
from jaxsplit._linear.system import LinearSystem
from jaxsplit._linear.woodbury import Woodbury

SYSTEMS: dict[str, type[LinearSystem]] = {
    "banded": Banded,
    "dense": Dense,
    "Woodbury": Woodbury,
    "sparse": Sparse,
}
"""Each kind, by the name that a plan gives it."""
