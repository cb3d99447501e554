"""Slow, plain transcriptions of the means, regressors, long memory, bilinear terms and path coupling."""

import numpy as np

from tests.plain import integral, pdf


def fractional_weights(d, count):
    """Of (1 - L)^-d, by their recurrence."""
    return np.concatenate([[1.0], np.cumprod((np.arange(count - 1) + d) / np.arange(1, count))])


class Regime:
    def __init__(self, model, params, k, y, exog):
        self.model, self.params, self.k, self.y = model, params, k, y
        self.x = {name: np.concatenate([[column.mean()], column[:-1]]) for name, column in exog.items()}
        self.density, kink = pdf(model.dist, self["nu"], self["xi"] or 1.0)
        self.abs_mean = 2 * integral(lambda z: -z * self.density(z), kink, 0)
        self.falls = integral(lambda z: z * z * self.density(z), kink, 0)
        self.center = 0.0 if model.mean == "zero" else y.mean()
        self.e = np.zeros(len(y))
        for t in range(len(y)):
            self.e[t] = y[t] - self.mean(t)

    def __getitem__(self, key):
        name, lag = (key, 1) if isinstance(key, str) else key
        name = name if lag == 1 else f"{name}_{lag}"
        return self.params.get(f"{name}[{self.k}]", self.params.get(name, 0.0))

    def effect(self, part, t):
        return sum(self[f"{part}_{name}"] * x[t] for name, x in self.x.items())

    def mean(self, t):
        y = [self.y[t - i] if t >= i else self.center for i in range(4)]
        total = self["mu"] + self.effect("mean", t)
        for i in (1, 2, 3):
            total += (self["ar", i] + self["pi", i] * np.exp(-self["scale"] * y[1] ** 2)) * y[i]
            total += self["ma", i] * self.e[t - i] if t >= i else 0.0
        return total

    def shock(self, lag, z):
        return self["alpha", lag] * (abs(z) - self.abs_mean * self.model.centred) + self["gamma", lag] * z

    def added(self, lag, e, h):
        """What a day `lag` back adds to the level h, or ln h."""
        if self.model.variance == "egarch":
            return self.shock(lag, e / np.exp(h / 2)) + self["beta", lag] * h
        side = "pos" if e > 0 else "neg"
        square = self["alpha", lag] + self["gamma", lag] * (e < 0) + self[f"alpha_{side}", lag]
        return square * e * e + (self["s", lag] * e + self[f"s_{side}", lag] * abs(e)) * h**0.5 + self["beta", lag] * h

    def expected(self, lag, h):
        if self.model.variance == "egarch":
            return self["alpha", lag] * self.abs_mean * (not self.model.centred) + self["beta", lag] * h
        squares = self["alpha", lag] + (self["gamma", lag] + self["alpha_neg", lag]) * self.falls
        crosses = (self["s_pos", lag] + self["s_neg", lag]) * self.abs_mean / 2
        return (squares + self["alpha_pos", lag] * (1 - self.falls) + crosses + self["beta", lag]) * h

    def before(self):
        lags = range(1, max(self.model.order) + 1)
        if self.model.init == "unconditional":
            constant, unit = (sum(self.expected(lag, h) for lag in lags) for h in (0.0, 1.0))
            return (self["omega"] + self.effect("variance", 0) + constant) / (1 - unit + constant)
        early = np.average((self.y - self.center)[:75] ** 2, weights=0.94 ** np.arange(min(75, len(self.y))))
        b = np.mean(self.e**2) if self.model.init == "sample" else early
        return np.log(b) if self.model.variance == "egarch" else b

    def level(self, t, history):
        """`history` holds (e, level), latest first."""
        total = self["omega"] + self.effect("variance", t)
        for lag in range(1, max(self.model.order) + 1):
            total += self.added(lag, *history[lag - 1]) if t >= lag else self.expected(lag, self.before())
        return total

    def log_pdf(self, t, h):
        return np.log(self.density(self.e[t] / h**0.5) / h**0.5)


def long_memory_variance(by_day):
    """The direct sum over the whole past, with each day's coefficients from that day's regime."""
    days = len(by_day)
    weights, g, h, v, x = fractional_weights(by_day[0]["d"], days), np.zeros(days), np.zeros(days), 0.0, 0.0
    for t, r in enumerate(by_day):
        v, before = weights[:t] @ g[:t][::-1], v
        x = r["beta"] * x + v - r["phi"] * before
        h[t] = np.exp(r["omega"] + r.effect("variance", t) + x)
        g[t] = r.shock(1, r.e[t] / h[t] ** 0.5)
    return h


def own_variance(r):
    if r.model.variance == "fiegarch":
        return long_memory_variance([r] * len(r.y))
    history = []
    for t in range(len(r.y)):
        history.insert(0, (r.e[t], r.level(t, history)))
    levels = np.array(history)[::-1, 1]
    return np.exp(levels) if r.model.variance == "egarch" else levels


def regimes_of(model, y, params, exog=None):
    return [Regime(model, params, k + 1, y, exog or {}) for k in range(model.regimes)]


def loglik(model, y, params, exog=None):
    regimes = regimes_of(model, y, params, exog)
    given = np.array([[params.get(f"p[{i.k},{j.k}]", 1.0) for j in regimes] for i in regimes])

    def transition(t):
        odds = given * np.exp(np.diag([r.effect("stay", t if t > model.burn else 0) for r in regimes]))
        return odds / odds.sum(axis=1, keepdims=True)

    own = None if model.coupling == "path" else np.array([own_variance(r) for r in regimes])
    probability, histories, total = np.linalg.matrix_power(transition(0), 2**14)[0], [[] for _ in regimes], 0.0
    for t in range(len(y)):
        h = np.array([[j.level(t, past) for j in regimes] for past in histories]) if own is None else own[None, :, t]
        joint = probability[:, None] * transition(t)
        if t >= model.burn:
            joint = joint * np.exp([j.log_pdf(t, h[:, n]) for n, j in enumerate(regimes)]).T
            total += np.log(joint.sum())
        probability, origins = joint.sum(axis=0) / joint.sum(), (joint / joint.sum(axis=0)).T
        if own is None:
            histories = [
                [(j.e[t], origin @ h[:, n]), *np.einsum("i,i...", origin, np.array(histories)[:, :3])]
                for n, (j, origin) in enumerate(zip(regimes, origins, strict=True))
            ]
    return total


def loglik_given(model, y, params, states):
    regimes = regimes_of(model, y, params)
    by_day = [regimes[k] for k in states]
    return sum(r.log_pdf(t, h) for t, (r, h) in enumerate(zip(by_day, long_memory_variance(by_day), strict=True)))
