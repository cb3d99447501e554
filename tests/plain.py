"""Slow, plain transcriptions of the univariate equations, which share no code with the package."""

import numpy as np
from scipy import integrate, special, stats


def symmetric_pdf(dist, nu):
    if dist.endswith("normal"):
        return stats.norm.pdf
    if dist.endswith("ged"):
        return lambda x: stats.gennorm.pdf(x, nu, scale=np.sqrt(special.gamma(1 / nu) / special.gamma(3 / nu)))
    return lambda x: stats.t.pdf(x, nu, scale=np.sqrt((nu - 2) / nu))


def pdf(dist, nu=None, xi=1.0):
    """The density, and where it has a kink."""
    f = symmetric_pdf(dist, nu)
    big_m = 2 * integrate.quad(lambda x: x * f(x), 0, np.inf, epsabs=1e-12)[0]
    m = big_m * (xi - 1 / xi)
    s = np.sqrt((1 - big_m**2) * (xi**2 + xi**-2) + 2 * big_m**2 - 1)

    def density(z):
        u = s * np.asarray(z) + m
        return 2 * s / (xi + 1 / xi) * f(np.where(u >= 0, u / xi, u * xi))

    return density, -m / s


def integral(function, kink, upper):
    split = min(kink, upper)
    return sum(integrate.quad(function, a, b, epsabs=1e-12)[0] for a, b in ((-np.inf, split), (split, upper)))


def regime_variance(model, y, get):
    """One regime's residuals, variances and density; `get(name)` reads its parameters."""
    density, kink = pdf(model.dist, get("nu"), get("xi") or 1.0)
    abs_mean = 2 * integral(lambda z: -z * density(z), kink, 0)
    kappa = integral(lambda z: z * z * density(z), kink, 0)
    e = y - (get("mu") or 0.0)

    def lagged(name, lag):
        return get(name if lag == 1 else f"{name}_{lag}")

    def shock(lag, resid, level):
        match model.variance:
            case "garch":
                return lagged("alpha", lag) * resid**2
            case "gjr":
                return (lagged("alpha", lag) + lagged("gamma", lag) * (resid < 0)) * resid**2
            case "tgarch":
                return lagged("alpha_pos", lag) * max(resid, 0) + lagged("alpha_neg", lag) * max(-resid, 0)
        z = resid / np.exp(level / 2)
        return lagged("alpha", lag) * (abs(z) - abs_mean) + lagged("gamma", lag) * z

    def expected_share(lag):
        match model.variance:
            case "garch":
                return lagged("alpha", lag)
            case "gjr":
                return lagged("alpha", lag) + kappa * lagged("gamma", lag)
            case "tgarch":
                return (lagged("alpha_pos", lag) + lagged("alpha_neg", lag)) * abs_mean / 2
        return 0.0

    links = {"tgarch": (np.sqrt, np.square), "egarch": (np.log, np.exp)}
    to_level, to_variance = links.get(model.variance, (float, np.asarray))
    shock_lags, memory_lags = (range(1, count + 1) for count in model.order)
    if model.init == "unconditional":
        before = get("omega") / (1 - sum(map(expected_share, shock_lags)) - sum(lagged("beta", j) for j in memory_lags))
    elif model.init == "sample":
        before = to_level(np.mean(e**2))
    else:
        about = (y - (y.mean() if model.mean == "constant" else 0))[:75]
        before = to_level(np.average(about**2, weights=0.94 ** np.arange(len(about))))
    levels = []
    for t in range(len(y)):
        level = get("omega")
        level += sum(shock(i, e[t - i], levels[t - i]) if t >= i else expected_share(i) * before for i in shock_lags)
        level += sum(lagged("beta", j) * (levels[t - j] if t >= j else before) for j in memory_lags)
        levels.append(level)
    return e, to_variance(np.array(levels)), density


def loglik(model, y, params):
    regimes = range(1, model.regimes + 1)
    densities = []
    for k in regimes:
        e, h, density = regime_variance(model, y, lambda name, k=k: params.get(f"{name}[{k}]", params.get(name)))
        densities.append(density(e / np.sqrt(h)) / np.sqrt(h))
    transition = np.array([[params.get(f"p[{i},{j}]", 1.0) for j in regimes] for i in regimes])
    probability, total = np.linalg.matrix_power(transition, 2**14)[0], 0.0
    for row in np.transpose(densities)[model.burn :]:
        total += np.log(probability @ row)
        probability = probability * row / (probability @ row) @ transition
    return total
