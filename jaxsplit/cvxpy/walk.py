"""The walk over a problem's expression trees, which fills a `Model`."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.constraints import Inequality
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from jaxsplit.cvxpy import constraints, formulas, leaves, linear_atoms, reductions
from jaxsplit.cvxpy.affine import Affine, summed, total
from jaxsplit.cvxpy.model import Model, Summand
from jaxsplit.cvxpy.penalties import Penalty, penalty
from jaxsplit.cvxpy.roots import root_of


class Walk:
    """Turns each expression into an affine array.

    An atom that is not affine becomes the unknowns of its epigraph or hypograph. But where the
    objective only adds it up and the catalogue has it, it is held by a negative column. That
    column's coefficient in the objective is then the weight of the catalogue's function.
    """

    def __init__(self, parameters: Sequence[cp.Parameter]) -> None:
        self.model = Model()
        self.leaves = {p.id: leaves.data_of(p, i, self.model) for i, p in enumerate(parameters)}
        # Each value keeps its expression alive, and so its `id` in use.
        self._seen: dict[tuple[int, bool], tuple[Any, Affine]] = {}
        self._held: list[tuple[np.ndarray, Penalty | tuple[Affine, Affine]]] = []
        self._held_count = 0

    def minimise(self, objective: Any) -> None:
        """Make this scalar the model's objective."""
        model, cost = self.model, self.affine(objective, in_objective=True).reshape().real
        held = cost.terms(cost.column < 0)
        weights = summed((self._held_count,), ~held.column, held.row, held.slot, held.value)
        linear = [cost.terms(cost.column >= 0)]
        for numbers, atom in self._held:
            weight = weights.take(numbers)
            if isinstance(atom, Penalty):
                model.summands.append(self._summand(atom, weight))
                linear.append(model.data.times(weight, atom.rest).sum().reshape())
            else:
                z, P = atom
                P = model.data.mapped(weight * 2, P.row, 0 * P.row, P.one_by_one(), P.shape)
                model.quadratics.append((z, P))
        model.linear = total(linear)

    def _summand(self, atom: Penalty, weight: Affine) -> Summand:
        parameters = self.model.data.times(atom.factor, weight), *atom.parameters
        if not atom.kind.entrywise:
            return Summand(atom.kind, atom.argument, parameters)
        line = np.repeat(np.arange(weight.size), atom.argument.size // weight.size)
        return Summand(
            atom.kind, atom.argument.reshape(-1), tuple(p.take(line) for p in parameters)
        )

    def impose(self, constraint: Any) -> list[Affine] | None:
        """Add a constraint. Return its duals, in the model's multipliers, if CVXPY defines them."""
        if not isinstance(constraint, constraints.CONES):
            for simpler in reductions.in_simpler_cones(constraint):
                self.impose(simpler)
            return None
        dual = None
        if isinstance(constraint, Inequality):
            norm, bound = constraint.args
            dual = constraints.bounded(self._as_squares(norm), bound, self.affine, self.model)
        duals = constraints.imposed(constraint, self.affine, self.model) if dual is None else [dual]
        return [y.reshape(*v.shape) for y, v in zip(duals, constraint.dual_variables, strict=True)]

    def affine(self, expression: Any, in_objective: bool = False) -> Affine:
        """The array that stands for an expression."""
        key = id(expression), in_objective and not expression.is_affine()
        if key not in self._seen:
            array = self._converted(expression, key[1]).broadcast_to(expression.shape)
            self._seen[key] = expression, array
        return self._seen[key][1]

    def _converted(self, node: Any, in_objective: bool) -> Affine:
        if isinstance(node, cp.Variable | cp.Parameter):
            return self._leaf(node)
        if isinstance(node, indicator | PartialProblem):
            inner = node.args[0] if isinstance(node, PartialProblem) else None
            for constraint in node.args if inner is None else inner.constraints:
                self.impose(constraint)
            return self.affine(inner.objective.expr if inner else cp.Constant(0), in_objective)
        if node.size == 0:
            return Affine.constant(np.zeros(node.shape))
        # CVXPY's own value of these two would make a sparse constant dense.
        if isinstance(node, Wrap):
            return self.affine(node.args[0], in_objective)
        if isinstance(node, cp.transpose) and node.ndim == 2 and node.axes is None:
            return self.affine(node.args[0], in_objective).mT
        if not node.variables() and not node.parameters():
            return Affine.constant(node.value)
        if isinstance(node, linear_atoms.LINEAR):
            arguments = [self.affine(argument, in_objective) for argument in node.args]
            return linear_atoms.applied(node, arguments, self.model)
        if not node.variables():
            operands = list(map(self.affine, formulas.operands(node)))
            return formulas.evaluated(node, operands, self.model.data)
        if isinstance(node, cp.Power) and node.p_used in (0, 1):
            return self.affine(node.args[0], in_objective) if node.p_used else Affine.constant(1.0)
        return self._atom(node, in_objective)

    def _leaf(self, leaf: Any) -> Affine:
        if leaf.id not in self.leaves:
            if isinstance(leaf, cp.Parameter):
                raise ValueError(
                    f"The problem has the parameter {leaf.name()}, which is not in `parameters`. "
                    "List it there, or put its value in its place."
                )
            self.leaves[leaf.id] = leaves.unknowns_of(leaf, self.model)
            for constraint in leaf.domain:
                self.impose(constraint)
        return self.leaves[leaf.id]

    def _atom(self, atom: Any, in_objective: bool) -> Affine:
        """An atom of unknowns that is not among the linear ones."""
        if isinstance(atom, cp.cumsum) and atom.is_complex():
            parts = (self.affine(atom.copy([part(atom.args[0])])) for part in (cp.real, cp.imag))
            return next(parts) + next(parts) * 1j
        if any(argument.is_complex() for argument in atom.args):
            return self.affine(reductions.in_real_numbers(self._of_leaves(atom)), in_objective)
        if in_objective and isinstance(atom, cp.QuadForm):
            z, P = map(self.affine, atom.args)
            return self._hold(atom, (z.reshape(-1), P.reshape(z.size, z.size)))
        if (squares := self._as_squares(atom)) is not atom:
            return self.affine(squares, in_objective)
        if in_objective:
            operands = list(map(self.affine, formulas.operands(atom)))
            if found := penalty(atom, operands, self.model.data):
                return self._hold(atom, found)
        bound, cones = reductions.in_cones(self._of_leaves(atom))
        for constraint in cones:
            self.impose(constraint)
        return self.affine(bound)

    def _hold(self, atom: Any, found: Penalty | tuple[Affine, Affine]) -> Affine:
        numbers = self._held_count + np.arange(atom.size)
        self._held_count += atom.size
        self._held.append((numbers, found))
        return Affine.unknowns(~numbers)

    def _as_squares(self, atom: Any) -> Any:
        """A squared norm or a quadratic form as a sum of squares, and any other atom as it is."""
        match atom:
            case cp.Power(p_used=2, args=[cp.Pnorm(p=2) as norm]):
                return cp.sum_squares(norm.args[0], norm.axis, norm.keepdims)
            case cp.QuadForm(args=[x, P]) if x.is_real() and P.is_real() and x.variables():
                is_convex = atom.is_convex()
                matrix = self.affine(P).reshape(x.size, x.size) * (1 if is_convex else -1)
                if (root := root_of(matrix, self.model.data)) is not None:
                    squares = cp.sum_squares(self._stand_in(root) @ cp.vec(x, "F"))
                    return squares if is_convex else -squares
        return atom

    def _of_leaves(self, atom: Any) -> Any:
        """The atom with a leaf for each argument, so that CVXPY rewrites the atom alone."""

        def leaf(node: Any) -> Any:
            if isinstance(node, cp.Variable) and node.is_real():
                return node
            if not (node.variables() or node.parameters()):
                return node
            array = self.affine(node)
            is_square = node.ndim == 2 and node.shape[0] == node.shape[1]
            if node.is_complex():
                whole = self._stand_in(array.real, node) + 1j * self._stand_in(array.imag, node)
                return cp.hermitian_wrap(whole) if is_square and node.is_hermitian() else whole
            signs = {"nonneg": node.is_nonneg(), "nonpos": node.is_nonpos()}
            return self._stand_in(array, node, symmetric=is_square and node.is_symmetric(), **signs)

        return atom.copy(list(map(leaf, atom.args)))

    def _stand_in(self, array: Affine, node: Any = None, **attributes: Any) -> Any:
        """A leaf whose value is the array: a variable if the node has one, or else a parameter."""
        kind = cp.Variable if node is not None and node.variables() else cp.Parameter
        leaf = kind(array.shape, **attributes)
        self.leaves[leaf.id] = array
        return leaf
