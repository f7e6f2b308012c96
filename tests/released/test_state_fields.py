"""A change to what a checkpoint stores cannot pass unnoticed."""

import dataclasses
import typing

import jaxsplit as js
from jaxsplit._core.node import Node

# A class may be added here freely. If one that has been released changes, or a field changes its
# meaning, first give it a migration in jaxsplit/checkpoint/_migrations.py.
FIELDS = {
    "ADMMState": "x y mismatch gamma rho",
    "AdaptivePlan": "folded costly inner_steps restarts averages",
    "AdaptiveState": "x y iteration own_duals signature plan",
    "BacktrackingState": "x y inner constant seen falls",
    "CondensedState": "x y inner",
    "Curvature": "size direction",
    "DualState": "x y adjoint gamma sigma",
    "FISTAState": "x y z t gamma",
    "Iterate": "x y inner_x",
    "Iteration": "point run metrics weights first_weights base count",
    "Metric": "rows columns signature",
    "NestedState": "x y tau sigma gamma",
    "NewtonPlan": "name system proves eps",
    "NewtonState": "x y duals inner signature plan progress units remainder",
    "PDHGState": "x y tau sigma _f_duals",
    "PlugAndPlayState": "x y inner gain",
    "PrimalDualState": "x y tau sigma",
    "Progress": "error best idle balance still busy",
    "Run": "anchor total steps errors step_residuals ceiling",
    "Start": "x y",
    "State": "x y",
    "ThreeOperatorState": "x y grad gamma sigma",
    "Units": "columns rows stiffness",
}


def stored_classes(annotation):
    """The library's nodes that a value of this type may be, or hold."""
    for argument in typing.get_args(annotation):
        yield from stored_classes(argument)
    if isinstance(annotation, type) and issubclass(annotation, Node):
        yield annotation
        for field in dataclasses.fields(annotation):
            if field.type is not js.State:
                yield from stored_classes(field.type)
        for subclass in annotation.__subclasses__():
            if subclass.__module__.startswith("jaxsplit."):
                yield from stored_classes(subclass)


def test_states_have_the_fields_that_the_migrations_lead_to():
    found = {
        (cls.__name__, " ".join(field.name for field in dataclasses.fields(cls)))
        for cls in stored_classes(js.State)
    }
    assert found == set(FIELDS.items())
