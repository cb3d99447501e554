"""Homogeneous polynomials as vectors over their monomials, and what a linear change of variables does to them."""

import math
from functools import cache
from itertools import combinations_with_replacement, product
from typing import TypeAlias

import numpy as np

Monomial: TypeAlias = tuple[int, ...]  # its variables, sorted, each as often as its exponent


@cache
def monomials(variables: int, degree: int) -> dict[Monomial, int]:
    """Each one's position. The pure power of variable 0 comes first."""
    return {each: n for n, each in enumerate(combinations_with_replacement(range(variables), degree))}


@cache
def products(variables: int, first: int, second: int) -> np.ndarray:
    """The position of the product of each monomial of one degree with each of another."""
    at = monomials(variables, first + second)
    return np.array(
        [[at[tuple(sorted(a + b))] for b in monomials(variables, second)] for a in monomials(variables, first)]
    )


@cache
def _factors(variables: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each monomial as one of the degree below, times a variable."""
    below = monomials(variables, degree - 1)
    return tuple(np.array([(below[each[:-1]], each[-1]) for each in monomials(variables, degree)]).T)  # type: ignore[return-value]


def power(matrix: np.ndarray, degree: int) -> np.ndarray:
    """For y = matrix x, with `matrix` (row, column, ...): each monomial of y as a polynomial in x."""
    rows, columns, *batch = matrix.shape
    table = np.ones((1, 1, *batch))
    for n in range(1, degree + 1):
        (parent, variable), raised = _factors(rows, n), products(columns, n - 1, 1)
        lower, factor = table[parent], matrix[variable]
        table = np.zeros((len(parent), len(monomials(columns, n)), *batch))
        for column in range(columns):
            table[:, raised[:, column]] += lower * factor[:, None, column]
    return table


@cache
def binomial_terms(variables: int, degree: int) -> tuple[np.ndarray, ...]:
    """The monomials of y = u + v h, where v[0] = 0, as sums of coefficient * (a monomial of v) * (one of u and h).

    Gives each term's monomial of y; of (u, h), with h last; of v, padded with variable 0; and its coefficient.
    """
    own, extended, terms = monomials(variables, degree), monomials(variables + 1, degree), []
    for monomial, row in own.items():
        exponents = np.bincount(np.array(monomial, dtype=int), minlength=variables)
        for taken in product([0], *(range(n + 1) for n in exponents[1:])):
            of_u = (*np.repeat(np.arange(variables), exponents - taken).tolist(), *[variables] * sum(taken))
            of_v = (*[0] * (degree - sum(taken)), *np.repeat(np.arange(variables), taken).tolist())
            terms.append((row, extended[of_u], own[of_v], math.prod(map(math.comb, exponents, taken))))
    return tuple(np.array(terms).T)
