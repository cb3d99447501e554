"""Compiled log densities of the innovations, with exact derivatives. Every distribution has mean 0 and variance 1."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from stvol.core.simd.frames import Frame, Lanes1, Lanes2, Lanes3, in_pairs
from stvol.core.simd.functions import LN2, exp, log, log_gamma
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import Lanes, maximum, splat, sqrt, where
from stvol.core.simd.steps import stage

# Columns of ShapeConstants.constants. D_ marks a derivative with respect to nu, and X_ one with respect to xi.
NU, NORM, D_NORM, WIDTH_TERM, D_WIDTH_TERM, ABS_MEAN, D_ABS_MEAN = range(7)
XI, INVERSE_XI, SHIFT, D_SHIFT, X_SHIFT, STRETCH, D_STRETCH, X_STRETCH, X_NORM, CONSTANT_COUNT = range(7, 17)

_NORMAL_NORM = -0.5 * math.log(2.0 * math.pi)
_NORMAL_ABS_MEAN = math.sqrt(2.0 / math.pi)


class ShapeConstants(Frame):
    """The shape parameters of each regime, and the terms of the density that depend on them alone."""

    shape: Lanes2  # (regime, parameter): nu if the distribution has it, then xi if it is skewed
    constants: Lanes2  # (regime, CONSTANT_COUNT)


@stage
def normal_constants(distribution: ShapeConstants, start: int, stop: int) -> None:
    for k in range(distribution.shape.shape[0]):
        c = distribution.constants[k]
        c[NORM], c[D_NORM], c[ABS_MEAN], c[D_ABS_MEAN] = _NORMAL_NORM, 0.0, _NORMAL_ABS_MEAN, 0.0


@inline
def normal_density(x: Lanes, c: Lanes1) -> tuple[Lanes, Lanes, Lanes]:
    """Return ln f(x) and its derivatives with respect to x and nu. `c` is a row of the constants."""
    return c[NORM] - 0.5 * x * x, -x, splat(0.0)


@stage
def t_constants(distribution: ShapeConstants, start: int, stop: int) -> None:
    for k in range(distribution.shape.shape[0]):
        c, nu = distribution.constants[k], distribution.shape[k, 0]
        upper, d_upper = log_gamma(0.5 * (nu + 1.0))
        lower, d_lower = log_gamma(0.5 * nu)
        c[NU], c[WIDTH_TERM] = nu, 1.0 / (nu - 2.0)
        c[NORM] = upper - lower - 0.5 * log(math.pi * (nu - 2.0))
        c[D_NORM] = 0.5 * (d_upper - d_lower - c[WIDTH_TERM])
        c[ABS_MEAN] = 2.0 * (nu - 2.0) / (nu - 1.0) * exp(c[NORM])
        c[D_ABS_MEAN] = c[ABS_MEAN] * (c[D_NORM] + c[WIDTH_TERM] - 1.0 / (nu - 1.0))


@inline
def t_density(x: Lanes, c: Lanes1) -> tuple[Lanes, Lanes, Lanes]:
    """ln f = NORM - (nu + 1)/2 ln(1 + x^2/(nu - 2))."""
    base = 1.0 + x * x * c[WIDTH_TERM]
    log_base = log(base)
    by_x = -(c[NU] + 1.0) * c[WIDTH_TERM] * x / base
    return c[NORM] - 0.5 * (c[NU] + 1.0) * log_base, by_x, c[D_NORM] - 0.5 * (log_base + by_x * x * c[WIDTH_TERM])


@stage
def ged_constants(distribution: ShapeConstants, start: int, stop: int) -> None:
    for k in range(distribution.shape.shape[0]):
        c, nu = distribution.constants[k], distribution.shape[k, 0]
        first, d_first = log_gamma(1.0 / nu)
        second, d_second = log_gamma(2.0 / nu)
        third, d_third = log_gamma(3.0 / nu)
        inner = -1.0 / (nu * nu)
        c[NU] = nu
        c[WIDTH_TERM], c[D_WIDTH_TERM] = 0.5 * (first - third), 0.5 * inner * (d_first - 3.0 * d_third)
        c[NORM] = log(nu) - LN2 - c[WIDTH_TERM] - first
        c[D_NORM] = 1.0 / nu - c[D_WIDTH_TERM] - inner * d_first
        c[ABS_MEAN] = exp(c[WIDTH_TERM] + second - first)
        c[D_ABS_MEAN] = c[ABS_MEAN] * (c[D_WIDTH_TERM] + inner * (2.0 * d_second - d_first))


@inline
def ged_density(x: Lanes, c: Lanes1) -> tuple[Lanes, Lanes, Lanes]:
    """ln f = NORM - |x / width|^nu, where WIDTH_TERM = ln width."""
    square = maximum(x * x, 1e-300)
    log_ratio = 0.5 * log(square) - c[WIDTH_TERM]
    power = exp(c[NU] * log_ratio)
    return c[NORM] - power, -c[NU] * power * x / square, c[D_NORM] - power * (log_ratio - c[NU] * c[D_WIDTH_TERM])


@stage
def skew_constants(distribution: ShapeConstants, start: int, stop: int) -> None:
    """The Fernandez-Steel shift m = M (xi - 1/xi) and stretch s, with s^2 = (1 - M^2)(xi^2 + xi^-2) + 2 M^2 - 1."""
    for k in range(distribution.shape.shape[0]):
        c, xi = distribution.constants[k], distribution.shape[k, distribution.shape.shape[1] - 1]
        mean, d_mean, inverse = c[ABS_MEAN], c[D_ABS_MEAN], 1.0 / xi
        gap, x_gap = xi - inverse, 1.0 + inverse * inverse
        stretch = sqrt(1.0 + (1.0 - mean * mean) * gap * gap)
        c[XI], c[INVERSE_XI] = xi, inverse
        c[SHIFT], c[D_SHIFT], c[X_SHIFT] = mean * gap, d_mean * gap, mean * x_gap
        c[STRETCH] = stretch
        c[D_STRETCH] = -mean * d_mean * gap * gap / stretch
        c[X_STRETCH] = (1.0 - mean * mean) * gap * x_gap / stretch
        c[NORM] += log(2.0 * stretch / (xi + inverse))
        c[D_NORM] += c[D_STRETCH] / stretch
        c[X_NORM] = c[X_STRETCH] / stretch - gap * inverse / (xi + inverse)


class Density(Frame):
    """Inputs and outputs of the log density of z = resid * inv_sigma.

    The density of the residual itself is inv_sigma * exp(log_kernel). Arrays are (regime, day) unless noted.
    """

    constants: Lanes2
    resid: Lanes2  # (regime, day); one row stands for all
    inv_sigma: Lanes2  # (regime, day): 1 / standard deviation
    log_kernel: Lanes2
    by_z: Lanes2
    by_shape: Lanes3  # (parameter, regime, day)


class PairedDensity(Frame):
    """The same for values of z that are taken two at a time. A range counts pairs."""

    constants: Lanes1  # each one twice: for the first value of a pair, and for the second
    z: Lanes1  # which the derivative with respect to z overwrites
    log_kernel: Lanes1
    by_shape: Lanes2  # (parameter, value)


@cache
def _log_kernel(symmetric: Callable[..., Any], skewed: bool) -> Callable[..., Any]:
    """Return the function that gives ln f(z) and its derivatives with respect to z, nu and xi."""

    def plain(z: Lanes, c: Lanes1) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        value, by_z, by_nu = symmetric(z, c)
        return value, by_z, by_nu, splat(0.0)

    def fernandez_steel(z: Lanes, c: Lanes1) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        u = c[STRETCH] * z + c[SHIFT]
        side = where(u >= 0.0, c[INVERSE_XI], c[XI])
        value, by_x, by_nu = symmetric(u * side, c)
        by_u = by_x * side
        by_xi = c[X_NORM] + by_u * (c[X_STRETCH] * z + c[X_SHIFT] - abs(u) * c[INVERSE_XI])
        return value, by_u * c[STRETCH], by_nu + by_u * (c[D_STRETCH] * z + c[D_SHIFT]), by_xi

    return inline(fernandez_steel if skewed else plain)


@cache
def density_stage(symmetric: Callable[..., Any], has_nu: bool, skewed: bool) -> stage:
    """Return the stage that fills a `Density`, for a symmetric density or its Fernandez-Steel skewed form."""
    log_kernel, xi_row = _log_kernel(symmetric, skewed), int(has_nu)

    def log_density(f: Density, start: int, stop: int) -> None:
        for k in range(f.inv_sigma.shape[0]):
            c, resid = f.constants[k], f.resid[min(k, f.resid.shape[0] - 1)]
            for t in range(start, stop):
                f.log_kernel[k, t], f.by_z[k, t], by_nu, by_xi = log_kernel(resid[t] * f.inv_sigma[k, t], c)
                if has_nu:
                    f.by_shape[0, k, t] = by_nu
                if skewed:
                    f.by_shape[xi_row, k, t] = by_xi

    return stage(log_density)


@cache
def paired_density_stage(symmetric: Callable[..., Any], has_nu: bool, skewed: bool) -> stage:
    """Return the stage that fills a `PairedDensity`."""
    log_kernel, xi_row = _log_kernel(symmetric, skewed), int(has_nu)

    def paired_log_density(f: PairedDensity, start: int, stop: int) -> None:
        c, z, values = in_pairs(f.constants), in_pairs(f.z), in_pairs(f.log_kernel)
        for n in range(start, stop):
            values[n], z[n], by_nu, by_xi = log_kernel(z[n], c)
            if has_nu:
                in_pairs(f.by_shape[0])[n] = by_nu
            if skewed:
                in_pairs(f.by_shape[xi_row])[n] = by_xi

    return stage(paired_log_density)


class DensityAdjoint(Frame):
    density: Density
    weight: Lanes2  # the derivative of the log-likelihood by each log density
    d_log_inv_sigma: Lanes2  # may be the same array as `weight`
    d_resid: Lanes2  # (regime, day); may be the same array as `by_z`
    d_shape: Lanes2


@stage
def density_backward(f: DensityAdjoint, start: int, stop: int) -> None:
    """Carry the derivatives with respect to the log densities back to the residuals, ln(inv_sigma) and the shape."""
    d = f.density
    for k in range(d.inv_sigma.shape[0]):
        for s in range(d.by_shape.shape[0]):
            total = splat(0.0)
            for t in range(start, stop):
                total += f.weight[k, t] * d.by_shape[s, k, t]
            f.d_shape[k, s] += total
        resid = d.resid[min(k, d.resid.shape[0] - 1)]
        for t in range(start, stop):
            weight = f.weight[k, t]
            f.d_resid[k, t] = d_resid = weight * d.by_z[k, t] * d.inv_sigma[k, t]
            f.d_log_inv_sigma[k, t] = weight + d_resid * resid[t]
