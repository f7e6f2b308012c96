"""Fitting each view's shift, and the place of a prior, on a coarse copy of the scan."""
