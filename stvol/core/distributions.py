"""The distributions of the innovations, each with mean 0 and variance 1: parameters, kernels, tails and draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from stvol.core import densities
from stvol.core.domains import Domain
from stvol.core.parameters import Parameter
from stvol.core.simd.frames import lanes
from stvol.core.simd.steps import Step, stage
from stvol.core.student_cdf import student_cdf

T_DEGREES = Domain(2.0, closed=False, search=(2.05, 20_000.0), resolution=(0.1, 20_000.0)).with_prior(5, 6, 0.8)
_LONG_SERIES = 200  # from this many values for each nu, our own t distribution function is faster than SciPy's
_GED_POWER = Domain(0.0, closed=False, search=(0.5, 20.0), resolution=(0.5, 20.0)).with_prior(1.3, 1.4, 0.5)
_SKEW = Domain(0.0, closed=False, search=(0.1, 10.0), resolution=(0.1, 10.0)).with_prior(0.95, 0.95, 0.15)


def _special() -> Any:
    import scipy.special  # a tenth of a second that a plain fit does not need

    return scipy.special


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    return (nodes + 1) / 2, weights / 2


class _Symmetric(ABC):
    """A symmetric distribution. `nu` is ignored by one that has no shape; everything broadcasts."""

    nu_domain: ClassVar[Domain | None] = None
    nu_starts: ClassVar[tuple[float, float]] = (1.0, 1.0)
    heavy_tailed: ClassVar[bool] = False  # whether moments exist only below order nu
    has_cusp: ClassVar[bool] = False  # whether the log density can lack a second derivative at its mode
    constants: ClassVar[stage]
    kernel: ClassVar[Callable[..., Any]]

    @abstractmethod
    def log_pdf(self, x: Any, nu: Any) -> Any: ...

    @abstractmethod
    def cdf(self, x: Any, nu: Any) -> Any: ...

    @abstractmethod
    def quantile(self, p: Any, nu: Any) -> Any: ...

    @abstractmethod
    def partial_mean(self, x: Any, nu: Any) -> Any:
        """E[z; z <= x]."""

    @abstractmethod
    def log_abs_moment(self, order: Any, nu: Any) -> Any:
        """ln E|z|^order; infinite if there is none."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: Any, nu: Any) -> np.ndarray: ...


class _Normal(_Symmetric):
    constants = densities.normal_constants
    kernel = staticmethod(densities.normal_density)

    def log_pdf(self, x: Any, nu: Any) -> Any:
        return -0.5 * (np.log(2 * np.pi) + x * x)

    def cdf(self, x: Any, nu: Any) -> Any:
        return _special().ndtr(x)

    def quantile(self, p: Any, nu: Any) -> Any:
        return _special().ndtri(p)

    def partial_mean(self, x: Any, nu: Any) -> Any:
        return -np.exp(self.log_pdf(x, nu))

    def log_abs_moment(self, order: Any, nu: Any) -> Any:
        return order / 2 * np.log(2) + _special().gammaln((order + 1) / 2) - 0.5 * np.log(np.pi)

    def draw(self, rng: np.random.Generator, size: Any, nu: Any) -> np.ndarray:
        return rng.standard_normal(size)


class _Student(_Symmetric):
    nu_domain, nu_starts, heavy_tailed = T_DEGREES, (3.5, 20.0), True
    constants = densities.t_constants
    kernel = staticmethod(densities.t_density)

    def log_pdf(self, x: Any, nu: Any) -> Any:
        return -_special().betaln(0.5, nu / 2) - 0.5 * np.log(nu - 2) - (nu + 1) / 2 * np.log1p(x * x / (nu - 2))

    def cdf(self, x: Any, nu: Any) -> Any:
        t = x * np.sqrt(nu / (nu - 2))
        if np.ndim(nu) == 1 and t.size >= _LONG_SERIES * len(nu) > 0:
            if len(nu) == 1:
                return student_cdf(t, nu[0])
            return np.stack([student_cdf(t[..., k], each) for k, each in enumerate(nu)], axis=-1)
        return _special().stdtr(nu, t)

    def quantile(self, p: Any, nu: Any) -> Any:
        return _special().stdtrit(nu, p) * np.sqrt((nu - 2) / nu)

    def partial_mean(self, x: Any, nu: Any) -> Any:
        return -(nu - 2 + x * x) / (nu - 1) * np.exp(self.log_pdf(x, nu))

    def log_abs_moment(self, order: Any, nu: Any) -> Any:
        ratio = _special().betaln((order + 1) / 2, np.maximum(nu - order, 0.0) / 2) - _special().betaln(0.5, nu / 2)
        return order / 2 * np.log(nu - 2) + ratio

    def draw(self, rng: np.random.Generator, size: Any, nu: Any) -> np.ndarray:
        return rng.standard_t(nu, size) * np.sqrt((nu - 2) / nu)


class _GeneralisedError(_Symmetric):
    nu_domain, nu_starts, has_cusp = _GED_POWER, (1.1, 2.0), True
    constants = densities.ged_constants
    kernel = staticmethod(densities.ged_density)

    @staticmethod
    def _width(nu: Any) -> Any:
        return np.exp(0.5 * (_special().gammaln(1 / nu) - _special().gammaln(3 / nu)))

    def log_pdf(self, x: Any, nu: Any) -> Any:
        width = self._width(nu)
        return np.log(nu / (2 * width)) - _special().gammaln(1 / nu) - np.abs(x / width) ** nu

    def cdf(self, x: Any, nu: Any) -> Any:
        tail = 0.5 * _special().gammaincc(1 / nu, np.abs(x / self._width(nu)) ** nu)
        return np.where(x < 0, tail, 1 - tail)

    def quantile(self, p: Any, nu: Any) -> Any:
        return (
            np.sign(p - 0.5) * self._width(nu) * _special().gammainccinv(1 / nu, 2 * np.minimum(p, 1 - p)) ** (1 / nu)
        )

    def partial_mean(self, x: Any, nu: Any) -> Any:
        special, width = _special(), self._width(nu)
        abs_mean = width * np.exp(special.gammaln(2 / nu) - special.gammaln(1 / nu))
        return -0.5 * abs_mean * special.gammaincc(2 / nu, np.abs(x / width) ** nu)

    def log_abs_moment(self, order: Any, nu: Any) -> Any:
        return order * np.log(self._width(nu)) + _special().gammaln((order + 1) / nu) - _special().gammaln(1 / nu)

    def draw(self, rng: np.random.Generator, size: Any, nu: Any) -> np.ndarray:
        return self._width(nu) * rng.gamma(1 + 1 / nu, size=size) ** (1 / nu) * rng.uniform(-1, 1, size)


class GivenShocks(np.random.Generator):
    """A generator whose innovations are the next rows of `shocks` (path, day), and whose other draws are random.

    A multivariate model uses it to drive its marginal models with correlated shocks.
    """

    def __init__(self, rng: np.random.Generator, shocks: np.ndarray) -> None:
        super().__init__(rng.bit_generator)
        self._left = shocks

    def take(self, size: tuple[int, int]) -> np.ndarray:
        taken, self._left = self._left[: size[0]], self._left[size[0] :]
        return taken.reshape(size).copy()


@dataclass(frozen=True)
class Distribution:
    """A symmetric distribution, or its standardised skewed form (Fernandez and Steel 1998).

    In every method `shape` holds the parameters of `shape_names` on its last axis.

    >>> round(float(DISTRIBUTIONS["skew-t"].quantile(0.01, np.array([5.0, 0.9]))), 3)
    -2.792
    """

    base: _Symmetric
    skewed: bool

    @property
    def parameters(self) -> list[Parameter]:
        nu = [Parameter("nu", self.base.nu_domain)] if self.base.nu_domain else []
        return nu + ([Parameter("xi", _SKEW)] if self.skewed else [])

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def nesting_values(self) -> dict[str, Any]:
        """The shape at which the distribution is symmetric, and normal or as nearly so as estimation allows."""
        return {"xi": 1.0, "nu": T_DEGREES.search[1] if self.base.heavy_tailed else 2.0}

    def starts(self, rng: np.random.Generator, thinness: np.ndarray) -> dict[str, np.ndarray]:
        """Return starting values by name, for tails from heavy (`thinness` 0) to thin (1)."""
        heavy, thin = self.base.nu_starts
        values = {"nu": heavy * (thin / heavy) ** thinness, "xi": rng.uniform(0.85, 1.1, thinness.shape)}
        return {name: values[name] for name in self.shape_names}

    def prepare(self, shape: np.ndarray) -> tuple[np.ndarray, list[Step]]:
        """Return an array for the density's constants, and the steps that fill it from `shape` (regime, parameter)."""
        distribution = densities.ShapeConstants(shape, lanes(len(shape), densities.CONSTANT_COUNT))
        return distribution.constants, [
            self.base.constants(distribution),
            *([densities.skew_constants(distribution)] if self.skewed else []),
        ]

    def density(
        self,
        constants: np.ndarray,
        resid: np.ndarray,
        inv_sigma: np.ndarray,
        by_z: np.ndarray | None = None,
        log_kernel: np.ndarray | None = None,
    ) -> tuple[densities.Density, Step]:
        """A frame with room for the log densities and their derivatives, and the step that fills it."""
        grid = inv_sigma.shape[:2]
        log_kernel, by_z = (lanes(*grid) if given is None else given for given in (log_kernel, by_z))
        frame = densities.Density(constants, resid, inv_sigma, log_kernel, by_z, lanes(len(self.shape_names), *grid))
        return frame, self.density_stage()(frame)

    def density_stage(self, paired: bool = False) -> stage:
        build = densities.paired_density_stage if paired else densities.density_stage
        return build(self.base.kernel, self.base.nu_domain is not None, self.skewed)

    def log_pdf(self, z: Any, shape: np.ndarray) -> Any:
        nu, xi, shift, stretch = self._unpack(shape)
        u = stretch * z + shift
        return np.log(2 * stretch / (xi + 1 / xi)) + self.base.log_pdf(np.where(u < 0, u * xi, u / xi), nu)

    def cdf(self, z: Any, shape: np.ndarray) -> Any:
        nu, xi, shift, stretch = self._unpack(shape)
        if not self.skewed:
            return self.base.cdf(z, nu)
        u = stretch * z + shift
        tail = 2 / (1 + xi * xi) * self.base.cdf(np.where(u < 0, u * xi, -u / xi), nu)
        return np.where(u < 0, tail, 1 - xi * xi * tail)

    def quantile(self, p: Any, shape: np.ndarray) -> Any:
        nu, xi, shift, stretch = self._unpack(shape)
        left = p * (1 + xi * xi) < 1
        x = self.base.quantile((1 + xi * xi) / 2 * np.where(left, p, (1 - p) / (xi * xi)), nu)
        return (np.where(left, x / xi, -x * xi) - shift) / stretch

    def partial_mean(self, z: Any, shape: np.ndarray) -> Any:
        """E[Z; Z <= z]."""
        nu, xi, shift, stretch = self._unpack(shape)
        u = stretch * z + shift
        tail = 2 / (1 + xi * xi) * self.base.partial_mean(np.where(u < 0, u * xi, -u / xi), nu)
        return (np.where(u < 0, tail / xi, shift + xi**3 * tail) - shift * self.cdf(z, shape)) / stretch

    def half_moments(self, highest: int, shape: np.ndarray) -> np.ndarray:
        """Return E[|z|^n; z > 0] and E[|z|^n; z < 0] as (..., 2, n), from n = 0. NaN where they are infinite."""
        nu, xi, shift, stretch = self._unpack(shape[..., None, :])
        order = np.arange(highest + 1)
        plain = np.exp(self.base.log_abs_moment(order, nu)) * np.ones((*shape.shape[:-1], 1))
        absent, plain = np.isinf(plain), np.where(np.isinf(plain), 0.0, plain)
        if not self.skewed:
            return np.repeat(np.where(absent, np.nan, plain / 2)[..., None, :], 2, axis=-2)
        # Each side of the density's kink has a closed form. The part between the kink and z = 0 needs quadrature.
        expansion = _special().comb(order[:, None], order) * (-shift[..., None]) ** np.maximum(
            order[:, None] - order, 0
        )
        sides = xi ** (order + 2) * plain, (-1 / xi) ** order * plain
        above, below = (
            np.einsum("...rn,...n->...r", expansion, side / (1 + xi * xi)) / stretch**order for side in sides
        )
        nodes, weights = _legendre()
        z = -shift / stretch * (1 - nodes**2)
        mass = 2 * nodes * weights * shift / stretch * np.exp(self.log_pdf(z, shape[..., None, :]))
        between = np.einsum("...n,...nr->...r", mass, z[..., None] ** order)
        halves = np.stack([above - between, (below + between) * (-1.0) ** order], axis=-2)
        return np.where(absent[..., None, :], np.nan, halves)

    def draw(self, rng: np.random.Generator, size: Any, shape: np.ndarray) -> np.ndarray:
        if isinstance(rng, GivenShocks):
            return rng.take(size)
        nu, xi, shift, stretch = self._unpack(shape)
        z = self.base.draw(rng, size, nu)
        if not self.skewed:
            return z
        return (np.abs(z) * np.where(rng.random(size) * (1 + xi * xi) < 1, -1 / xi, xi) - shift) / stretch

    def _unpack(self, shape: np.ndarray) -> tuple[Any, Any, Any, Any]:
        nu = shape[..., 0] if self.base.nu_domain else None
        if not self.skewed:
            return nu, 1.0, 0.0, 1.0
        xi, abs_mean = shape[..., -1], -2 * self.base.partial_mean(0.0, nu)
        return nu, xi, abs_mean * (xi - 1 / xi), np.sqrt(1 + (1 - abs_mean**2) * (xi - 1 / xi) ** 2)


@dataclass(frozen=True)
class DistributionByRegime:
    """A different distribution in each regime. The last axis of the values goes through the regimes, once or more.

    `shape` has one axis more, of length 2, which starts with the regime's own parameters.
    """

    members: tuple[Distribution, ...]

    def log_pdf(self, z: Any, shape: np.ndarray) -> Any:
        return self._each(Distribution.log_pdf, z, shape)

    def cdf(self, z: Any, shape: np.ndarray) -> Any:
        return self._each(Distribution.cdf, z, shape)

    def quantile(self, p: Any, shape: np.ndarray) -> Any:
        return self._each(Distribution.quantile, p, shape)

    def partial_mean(self, z: Any, shape: np.ndarray) -> Any:
        return self._each(Distribution.partial_mean, z, shape)

    def _each(self, method: Callable[..., Any], x: Any, shape: np.ndarray) -> np.ndarray:
        x = np.broadcast_to(x, np.broadcast_shapes(np.shape(x), shape.shape[:-1]))
        found = np.empty(x.shape)
        for k, own in enumerate(self.members):
            columns = slice(k, None, len(self.members))
            found[..., columns] = method(own, x[..., columns], shape[..., columns, : len(own.shape_names)])
        return found


DistributionName: TypeAlias = Literal["normal", "t", "ged", "skew-normal", "skew-t", "skew-ged"]
_BASES = {"normal": _Normal(), "t": _Student(), "ged": _GeneralisedError()}
DISTRIBUTIONS = {name: Distribution(base, False) for name, base in _BASES.items()}
DISTRIBUTIONS |= {f"skew-{name}": Distribution(base, True) for name, base in _BASES.items()}
