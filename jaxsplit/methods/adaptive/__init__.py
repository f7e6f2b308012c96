"""The default first-order method."""
