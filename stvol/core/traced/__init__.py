"""A filter written once, in NumPy, becomes a likelihood with an exact gradient.

`symbols` records the arithmetic and differentiates it, `routines` runs the record on lanes, and `recurrence` repeats
it over the days. docs/multivariate.md says when that is worth it.
"""
