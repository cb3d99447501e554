"""Means, variance recursions and their composition."""
