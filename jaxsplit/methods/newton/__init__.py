"""The methods whose steps factorise a matrix."""
