"""The layer: its checked arguments, and one solve from the parameters to the variables."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit._core import checks, tree
from jaxsplit._plan.explanation import Explanation
from jaxsplit.cvxpy import leaves, statement
from jaxsplit.cvxpy.affine import Affine, concatenate
from jaxsplit.cvxpy.data import Values
from jaxsplit.cvxpy.program import Program
from jaxsplit.cvxpy.walk import Walk
from jaxsplit.functions.base import Function
from jaxsplit.solution import ConvergenceWarning, Solution, State, Status, is_usable
from jaxsplit.solve import explain, solve

_OPTIONS = set(inspect.signature(solve).parameters) - {"problem", "x0"}
# Keywords of cvxpylayers that choose or tune its solvers.
_FOREIGN = {"solver", "verbose", "canon_backend", "warm_start"}


class CvxpyLayer:
    """The solution of a convex CVXPY problem, as a JAX function of its parameters.

    It can be jitted, batched and differentiated in both modes. Parameters may enter in any way
    that keeps the problem DCP; it need not be DPP.

    Args:
        problem: The problem. Its parameters' own values are not used.
        parameters: All of its parameters, in the order in which a call takes their values.
        variables: The variables to return. A constraint's `dual_variables` may be among them.
        solver_args: Options of `jaxsplit.solve`, as cvxpylayers takes them.
        **options: Options of `jaxsplit.solve`, such as `tol` or `method`, for every call.

    Example:
        >>> import cvxpy as cp
        >>> from jaxsplit.cvxpy import CvxpyLayer
        >>> x, point = cp.Variable(3, nonneg=True), cp.Parameter(3)
        >>> nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == 1])
        >>> layer = CvxpyLayer(nearest, parameters=[point], variables=[x])
        >>> [round(entry, 3) for entry in layer([1.0, 0.5, -1.0])[0].tolist()]
        [0.75, 0.25, 0.0]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        solver_args: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        statement.check(problem, parameters, variables, options.pop("gp", False))
        self._options, self._parameters = _options(solver_args, options), list(parameters)
        self._sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
        walk = Walk(parameters)
        primal = {variable.id: walk.affine(variable) for variable in problem.variables()}
        walk.minimise(problem.objective.expr if self._sign > 0 else -problem.objective.expr)
        self._duals = [walk.impose(constraint) for constraint in problem.constraints]
        dual = {
            variable.id: array
            for constraint, arrays in zip(problem.constraints, self._duals, strict=True)
            for variable, array in zip(constraint.dual_variables, arrays or (), strict=False)
        }
        statement.check_outputs(variables, primal.keys() | dual.keys())
        self._outputs = [(v.id in primal, (primal | dual)[v.id]) for v in variables]
        self._data, self._program = walk.model.data, Program(walk.model)
        self._objective, self._read = jax.jit(self._stated), jax.jit(self._result, static_argnums=2)

    def __call__(self, *values: Any, **options: Any) -> tuple[jax.Array, ...]:
        """The variables at the solution, or NaN if there is none.

        Args:
            *values: One for each parameter. Any of them may have a first axis more, for a batch.
            **options: As for `solve`.
        """
        return self._batched(values, options, with_duals=False).x

    def solve(self, *values: Any, **options: Any) -> Solution:
        """The whole solution.

        Args:
            *values: As for a call.
            **options: Options of `jaxsplit.solve`. `state=` starts from an earlier solution's.

        Returns:
            A solution whose `x` holds the variables, and whose `y` holds the dual of each
            constraint as in its `dual_value`. `objective` is the problem's value.
        """
        solution = self._batched(values, options, with_duals=True)
        return solution._replace(y=self._each_dual(solution.y))

    def explain(self, *values: Any) -> Explanation:
        """What `jaxsplit.explain` says of the problem, for one set of values."""
        arrays = statement.arrays(self._parameters, values)
        objective, x0, _ = self._objective(arrays)
        return explain(objective, self._options.get("method"), x0=x0)

    @checks.promoting()
    def _batched(
        self, values: Sequence[Any], options: dict[str, Any], with_duals: bool
    ) -> Solution:
        options = self._options | _options(options.pop("solver_args", None), options)
        state, arrays = options.pop("state", None), statement.arrays(self._parameters, values)
        axes = statement.batch_axes(self._parameters, arrays)
        one: Callable[..., Any] = functools.partial(self._solved, options, with_duals)
        if 0 in axes:
            is_stacked = isinstance(state, State) and state.x.ndim > len(self._program.shape)
            one = jax.vmap(one, (axes, 0 if is_stacked else None))
        solution, status = one(arrays, state)
        if tree.is_concrete(solution.status) and options.get("tol") != 0:
            _warn(np.asarray(solution.status), np.asarray(status))
        return solution

    def _solved(
        self,
        options: dict[str, Any],
        with_duals: bool,
        arrays: list[jax.Array],
        state: State | None,
    ) -> tuple[Solution, jax.Array]:
        """The solution, and the status that the solver gave it."""
        objective, x0, broken = self._objective(arrays)
        statement.check_attributes(self._parameters, broken)
        found = solve(objective, x0=x0 if state is None else None, state=state, **options)
        own = self._read(arrays, (found.x, found.y, found.status, found.objective), with_duals)
        return found._replace(**own), found.status

    def _values(self, arrays: list[jax.Array]) -> tuple[Values, list[dict[str, jax.Array]]]:
        pairs = list(map(leaves.checked, self._parameters, arrays))
        values = Values(self._data, [value for value, _ in pairs], statement.precision(arrays))
        return values, [broken for _, broken in pairs]

    def _stated(self, arrays: list[jax.Array]) -> tuple[Function, jax.Array, Any]:
        values, broken = self._values(arrays)
        return self._program.objective(values), jnp.zeros(self._program.shape, values.dtype), broken

    def _result(self, arrays: list[jax.Array], found: Any, with_duals: bool) -> dict[str, Any]:
        """The fields of the solution that the CVXPY problem has in its own terms."""
        (x, y, status, cost), program, values = found, self._program, self._values(arrays)[0]
        stands = program.bounds.hold(values) | (status == Status.NONFINITE.value)
        status = jnp.where(stands, status, Status.INFEASIBLE.value)
        # A factor, so that derivatives are NaN as well.
        usable = jnp.where(is_usable(status), 1, jnp.nan).astype(x.dtype)
        multipliers = usable * program.multipliers(y, values)
        outputs = tuple(
            _at(array, usable * x.ravel() if is_primal else multipliers, values)
            for is_primal, array in self._outputs
        )
        if not with_duals:
            return {"x": outputs, "status": status}
        cost = usable * (cost + program.constant(values))
        cost = jnp.where(status == Status.INFEASIBLE.value, jnp.inf, cost)
        cost = jnp.where(status == Status.UNBOUNDED.value, -jnp.inf, cost)
        flat = [array.reshape(-1) for arrays in self._duals for array in arrays or ()]
        duals = _at(concatenate(flat), multipliers, values) if flat else None
        return {"x": outputs, "y": duals, "status": status, "objective": self._sign * cost}

    def _each_dual(self, flat: jax.Array) -> list[Any]:
        """Cut outside `jit`, where a result for each of many constraints would compile slowly."""
        duals, start = [], 0
        for arrays in self._duals:
            own = []
            for array in arrays or ():
                part = jax.lax.dynamic_slice_in_dim(flat, start, array.size, -1)
                part = part if array.is_complex else part.real
                own.append(part.reshape(flat.shape[:-1] + array.shape))
                start += array.size
            duals.append(own[0] if len(own) == 1 else own or None)
        return duals


def _at(array: Affine, x: jax.Array, values: Values) -> jax.Array:
    """The value of an array that has no offset and no data."""
    if array.is_complex:
        return jax.lax.complex(_at(array.real, x, values), _at(array.imag, x, values))
    terms = x[array.column - 1] * array.value.astype(values.dtype)
    if not np.array_equal(array.row, np.arange(array.size)):
        terms = jax.ops.segment_sum(terms, array.row, array.size, indices_are_sorted=True)
    return terms.reshape(array.shape)


def _options(solver_args: Mapping[str, Any] | None, options: dict[str, Any]) -> dict[str, Any]:
    """The options of `solve`. Those of other solvers change no answer, and so only warn."""
    if unknown := options.keys() - _OPTIONS - _FOREIGN:
        raise TypeError(f"The layer has no option {min(unknown)}. It takes {sorted(_OPTIONS)}.")
    given = {**(solver_args or {}), **options}
    if foreign := [name for name, value in given.items() if name not in _OPTIONS and value]:
        checks.warn(
            f"The layer ignores {foreign}, which are for other solvers. It takes `tol`, "
            "`max_steps`, and `state=layer.solve(...).state` for a warm start."
        )
    return {name: value for name, value in given.items() if name in _OPTIONS}


def _warn(status: np.ndarray, from_solver: np.ndarray) -> None:
    """Warn of what `solve` could not: a batch, or constraints that it never saw."""
    if status.ndim and status.any():
        names = sorted({Status(code).name for code in status[status != 0]})
        message = f"The solves at positions {np.flatnonzero(status).tolist()} ended {names}."
        checks.warn(message, ConvergenceWarning)
    elif np.any(status != from_solver):
        message = "The solve ended with status INFEASIBLE. The constraints cannot all hold."
        checks.warn(message, ConvergenceWarning)
