"""The kernel toolkit: SIMD lanes, frames of arrays, and compiled steps that chain at run time.

docs/architecture.md explains how they fit together.
"""
