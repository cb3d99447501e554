"""Blocks -> Dask tasks -> regions of a store."""
