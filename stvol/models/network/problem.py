"""The network model bound to a panel in memory, for filtering and forecasting at given parameters."""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from stvol.core.mixture import Mixture
from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord, ForecastMoments
from stvol.errors import listing
from stvol.models.base import Sample, SimulatedPaths
from stvol.models.network import filtering, forecast
from stvol.models.network.blocks import RECENT_DAYS, AssetBlock
from stvol.models.network.panel import BlockedPanel
from stvol.models.resampling import OneStepMoments, ResampledPanel
from stvol.models.univariate.spec import UnivariateSpec


class _Filtered(NamedTuple):
    """What forecasts need. The first two are (day, asset, regime), over the days of `moments`."""

    predicted: np.ndarray
    sigma: np.ndarray
    moments: OneStepMoments


class NetworkProblem(ResampledPanel):
    def __init__(self, spec: UnivariateSpec, sample: Sample) -> None:
        self.spec, self._sample, self.panel = spec, sample, BlockedPanel.of(sample, spec.recursion.power)
        self.days, self.nobs, self.profiled = self.panel.days, self.panel.nobs, self.panel.estimated_scales
        self._first = min(sample.known or self.days, self.days)  # no forecast is made from an earlier day
        self._filtered: dict[bytes, _Filtered] = {}  # shared with the problems that `until` makes

    @property
    def table(self) -> ParameterTable:
        return self.spec.table

    def check_estimable(self) -> None:
        """`estimation.estimate` checks the panel."""

    def filter(self, theta: np.ndarray) -> FitRecord:
        parts = self._each_block(filtering.block_record, theta)
        joined = {name: np.concatenate([part[name] for part in parts], axis=int(name in _BY_DAY)) for name in parts[0]}
        loglik = float(np.nansum(joined["asset_loglik"]))
        return cast(FitRecord, joined) | {"loglik": loglik, "transition": self.table.transition(theta)}

    def regime_order_key(self, record: FitRecord) -> np.ndarray:
        return np.nanmean(record["regime_variance"] / record["scale"][:, None] ** 2, axis=(0, 1))

    def pit(self, record: FitRecord, returns: np.ndarray) -> np.ndarray:
        return record["pit"] if "pit" in record else self.filter(record["params"])["pit"]

    def predictive(self, theta: np.ndarray, portfolios: np.ndarray) -> Mixture | None:
        """Only single assets have a closed form. It is given from the last of the sample's `known` days on."""
        assets = len(self.panel.scales)
        if portfolios.shape != (assets, assets) or (sparse.csr_array(portfolios) != sparse.eye_array(assets)).nnz:
            return None
        days, found = slice(self.days - self._first + 1), self._at(theta)
        return filtering.predictive(self.spec, theta, found.predicted[days], found.sigma[days], self.panel.scales)

    def one_step_moments(self, theta: np.ndarray) -> OneStepMoments:
        return self._at(theta).moments

    def forecast_moments(self, theta: np.ndarray, horizon: int) -> ForecastMoments:
        """Regime probabilities are (asset, horizon, regime). Variances beyond the next day are simulated."""
        found, day, transition = self._at(theta), self.days - self._first, self.table.transition(theta)
        steps = [found.predicted[day]]
        for _ in range(horizon - 1):
            steps.append(steps[-1] @ transition)
        moments: ForecastMoments = {"regime_prob": np.stack(steps, axis=1)}
        if horizon == 1:
            moments |= {"mean": found.moments.mean[day, None], "variance": found.moments.deviation[day, None] ** 2}
        return moments

    def forecast_caution(self, theta: np.ndarray, horizon: int) -> str:
        if (stale := np.array(self._sample.data_spec.assets)[~self._recent()]).size:
            return f"{listing(stale)}: no return in the last {RECENT_DAYS} days, so the forecast starts from old data."
        return ""

    def drive(self, theta: np.ndarray, shocks: np.ndarray, rng: np.random.Generator) -> SimulatedPaths:
        found, day = self._at(theta), self.days - self._first
        state = found.predicted[day], found.sigma[day]
        return forecast.drive(self.spec, theta, self._current_weights(), state, self.panel.scales, shocks)

    def _recent(self) -> np.ndarray:
        return ~np.isnan(self._sample.returns[max(self.days - RECENT_DAYS - 1, 0) : self.days]).all(axis=0)

    def _current_weights(self) -> sparse.csr_array:
        """The weights among the assets that still trade; without a network, one row for all."""
        recent, weights = self._recent(), self._sample.data_spec.weights
        market = sparse.csr_array(
            (recent / recent.sum() if recent.any() else np.full(len(recent), 1 / len(recent)))[None]
        )
        if weights is None:
            return market
        present, totals = weights @ recent.astype(float), weights.sum(axis=1)
        shared = sparse.diags_array(totals / np.where(present > 0, present, np.inf)) @ weights.multiply(recent[None])
        return sparse.csr_array(shared + sparse.csr_array((totals * (present == 0))[:, None]) @ market)

    def _each_block(self, function: Any, theta: np.ndarray) -> list[Any]:
        return self.panel.blocks.map(function, self.spec, theta, each=[self.panel.scales[x] for x in self.panel.slices])

    def _at(self, theta: np.ndarray) -> _Filtered:
        if theta.tobytes() not in self._filtered:
            parts = self._each_block(self._for_forecasts, theta)
            predicted, sigma, *moments = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
            self._filtered.clear()
            self._filtered[theta.tobytes()] = _Filtered(predicted, sigma, OneStepMoments(self._first, *moments))
        return self._filtered[theta.tobytes()]

    def _for_forecasts(
        self, block: AssetBlock, scales: np.ndarray, spec: UnivariateSpec, theta: np.ndarray
    ) -> list[np.ndarray]:
        found = filtering.filter_block(block, spec, theta)
        mixture = filtering.predictive(spec, theta, found.predicted, found.sigma, scales)
        mean, deviation = mixture.mean, np.sqrt(mixture.variance)
        shocks = (block.returns.T * scales - mean[:-1]) / deviation[:-1]
        return [*(x[self._first :].copy() for x in (found.predicted, found.sigma, mean, deviation)), shocks]


_BY_DAY = (*filtering.PATHS, "pit")
