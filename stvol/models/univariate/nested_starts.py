"""Starting values from nested models, so that a fit's likelihood is never below that of a special case."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.core.records import NONINVERTIBLE, FitRecord, with_rejection
from stvol.errors import StvolError
from stvol.models.base import DataSpec, Estimate, EstimationError, EstimatorProtocol, Sample, WarmStart, lag_names
from stvol.models.univariate.options import UnivariateOptions
from stvol.models.univariate.problem import ObservedRegimesProblem, UnivariateProblem

# The fall in log-likelihood when a fit's tails are made normal, beyond which no normal optimum comes near the fit.
CLEARLY_HEAVY_TAILS = 60.0

Links: TypeAlias = tuple[tuple[str, str, float], ...]  # (ours, theirs, weight): ours is the weighted sum of theirs


class Case(NamedTuple):
    model: UnivariateOptions
    links: Links = ()


def variant(
    model: UnivariateOptions, links: Links = (), switched: set[str] | None = None, **changes: Any
) -> UnivariateOptions:
    """Return the model with `changes`, keeping as much of its `switching` and `fixed` as still applies."""
    bare = replace(model, switching=None, fixed=None, **changes)
    switched = model.spec.switched if switched is None else switched
    names = [parameter.name for parameter in bare.spec.table.parameters]
    heirs = {name: [ours for ours, theirs, _ in links if theirs == name] or [name] for name in names}
    switching = {name for name in names if switched.issuperset(heirs[name])}
    labels = replace(bare, switching=sorted(switching) if bare.regimes > 1 else None).spec.table.names
    fixed = {label: x for label, x in (model.fixed or {}).items() if label in labels or label in names}
    usual = bare.regimes == 1 or switching == bare.spec.switched
    return replace(bare, switching=None if usual else sorted(switching), fixed=fixed)


@lru_cache(maxsize=256)
def special_cases(model: UnivariateOptions) -> tuple[Case, ...]:
    """Return the models that this one nests directly. Each may nest others in turn."""
    cases = []
    for links, changes in _restrictions(model):
        with suppress(StvolError):  # `switching` or `fixed` may rule one out
            cases.append(Case(variant(model, links, **changes), links))
    return tuple(cases)


@lru_cache(maxsize=256)
def nested_distributions(model: UnivariateOptions) -> tuple[Case, ...]:
    """Return the same model under each distribution that its own nests directly."""
    if not isinstance(model.dist, str):
        return ()
    base, skewed, held = model.dist.removeprefix("skew-"), model.dist.startswith("skew-"), model.fixed or {}
    names = [base] if skewed and not any(label.startswith("xi") for label in held) else []
    if base != "normal" and not any(label.startswith("nu") for label in held):
        names.append("skew-normal" if skewed else "normal")
    cases = []
    for name in names:
        with suppress(StvolError):
            cases.append(Case(variant(model, dist=name)))
    return tuple(cases)


def _restrictions(model: UnivariateOptions) -> Iterator[tuple[Links, dict[str, Any]]]:
    spec, mean = model.spec, model.spec.mean
    if mean.exponential:
        yield (
            (),
            {"mean": "expar", "mean_order": mean.ar - 1} if mean.ar > 1 else {"mean": "arma", "mean_order": (1, 0)},
        )
        yield from ([((), {"mean": "arma", "mean_order": (mean.ar, 0)})] if mean.ar > 1 else [])
    elif mean.ar + mean.ma == 1:
        yield (), {"mean": "constant", "mean_order": None}
    elif mean.ar or mean.ma:
        yield from (((), {"mean_order": x}) for x in ((mean.ar - 1, mean.ma), (mean.ar, mean.ma - 1)) if min(x) >= 0)
    for option in ("mean_exog", "variance_exog", "transition_exog"):
        yield from ([((), {option: None})] if getattr(model, option) else [])
    if mean.in_mean and model.regimes > 1:
        yield (), {"in_mean": None}
    if spec.mean_switches and mean.moves:
        yield (), {"switched": spec.switched - {parameter.name for parameter in mean.parameters()}}
    if spec.mixed:
        return
    if spec.table.positivity or spec.coupling == "path":
        for name, links in spec.recursion.nests:
            lagged = [zip(lag_names(a, model.order[0]), lag_names(b, model.order[0]), strict=True) for a, b, _ in links]
            yield (
                tuple((*pair, link[2]) for pairs, link in zip(lagged, links, strict=True) for pair in pairs),
                {"variance": name},
            )
        yield from ([((), {"order": (1, 1)})] if min(model.order) > 0 and max(model.order) > 1 else [])
    if spec.recursion.fractional:
        yield (), {"variance": "egarch", "init": "unconditional", "stationary": True}
        yield from ([((), {"switched": spec.switched & {"mu", "omega"}})] if spec.switched - {"mu", "omega"} else [])
    if model.regimes > 1 and (spec.recursion.fractional or spec.coupling == "path"):
        yield (), {"regimes": 1, "transition_exog": None, "coupling": "parallel"}


def copy_params(source: ParameterTable, theta: np.ndarray, target: ParameterTable, into: np.ndarray) -> np.ndarray:
    """Return `into`, with every value replaced that `theta` has under the same label."""
    values = dict(zip(source.names, theta, strict=True))
    return np.array([values.get(label, x) for label, x in zip(target.names, into, strict=True)])


def select_exog(sample: Sample, model: UnivariateOptions) -> Sample:
    """Return the sample with only the regressors that the model names."""
    names = model.spec.exog_spec.names
    if sample.exog is None or set(names) == set(sample.data_spec.regressors):
        return sample
    columns = [sample.data_spec.regressors.index(name) for name in names]
    return replace(sample, data_spec=DataSpec(regressors=names), exog=sample.exog[:, columns] if names else None)


@dataclass
class NestedModelCache:
    """The optima of related models on one sample, each found once. `regimes` holds each day's, if they are observed."""

    sample: Sample
    estimator: EstimatorProtocol
    regimes: np.ndarray | None = None
    _found: dict[UnivariateOptions, FitRecord | None] = field(default_factory=dict)

    def bind(self, model: UnivariateOptions) -> UnivariateProblem:
        if self.regimes is not None and model.regimes > 1:
            return ObservedRegimesProblem(model.observed_regimes_spec, self.sample, self.regimes)
        return cast(UnivariateProblem, self.estimator.problem(model, select_exog(self.sample, model)))

    def seeded(self, model: UnivariateOptions) -> UnivariateProblem:
        """Return the model's problem, with the optima of its special cases as its first starting values, best first."""
        problem, cases = self.bind(model), special_cases(model)
        if cases and problem.table.free_count:
            problem.check_estimable()
            usable = [case for case in cases if self.regimes is None or case.model.spec.recursion.fractional]
            optima = [(found, case) for case in usable if (found := self._optimum(case.model))]
            optima.sort(key=lambda pair: -pair[0]["loglik"])
            problem.seeds = [self._embed(problem, case, found["params"]) for found, case in optima]
            problem.loglik_lower_bound = optima[0][0]["loglik"] if optima else problem.loglik_lower_bound
        return problem

    def maximize(self, model: UnivariateOptions, rough: bool = False) -> Estimate:
        """Fit the model from its default starting values, and again from any nested distribution that fits better."""
        solve = self.estimator.argmax if rough else self.estimator.solve
        fit = solve(self.seeded(model))
        if self.regimes is not None or not model.spec.table.free_count or (self.estimator.bayesian and not rough):
            return fit
        for case in nested_distributions(model):
            found = self._optimum(case.model) if self._may_fit_better(model, fit, case.model) else None
            if not found or found["loglik"] <= fit.record["loglik"]:
                continue
            if found.get("noninvertible") and fit.record["status"] == "ok":
                fit = fit._replace(record=with_rejection(fit.record, NONINVERTIBLE))
                continue
            problem = self.bind(model)
            with suppress(EstimationError):
                again = solve(problem, WarmStart(self._embed(problem, case, found["params"])))
                usable = fit.record.get("degenerate") or not again.record.get("degenerate")
                fit = again if usable and again.record["loglik"] > fit.record["loglik"] else fit
        return fit

    def _may_fit_better(self, model: UnivariateOptions, fit: Estimate, inner: UnivariateOptions) -> bool:
        """Fitting the nested model is a waste where every regime that matters has clearly heavy tails."""
        if "nu" in inner.spec.distribution.shape_names or "nu" not in model.spec.distribution.shape_names:
            return model.regimes > 1 or fit.record["status"] != "ok" or model.spec.distribution.base.has_cusp
        if fit.record["status"] != "ok":
            return True
        with suppress(EstimationError):
            table = inner.spec.table
            same = copy_params(model.spec.table, fit.record["params"], table, np.zeros(table.size))
            return not self.bind(inner).objective(same)[0] < fit.record["loglik"] - CLEARLY_HEAVY_TAILS
        return True

    def _optimum(self, model: UnivariateOptions) -> FitRecord | None:
        if model not in self._found:
            self._found[model] = None
            with suppress(EstimationError):
                self._found[model] = self.maximize(model, rough=True).record
        return self._found[model]

    def _embed(self, problem: UnivariateProblem, case: Case, theta: np.ndarray) -> np.ndarray:
        given = self.regimes is not None and case.model.regimes > 1
        inner, table = (case.model.observed_regimes_spec if given else case.model.spec).table, problem.table
        values = _linked(inner.by_name(theta), case.links)
        if problem.spec.recursion.fractional and not case.model.spec.recursion.fractional:
            values["omega"] = values["omega"] / (1 - values["beta"])  # from an intercept to a level
        seed = problem.neutral()
        shape = problem.spec.distribution
        values = {name: x for name, x in shape.nesting_values.items() if name in shape.shape_names} | values
        for i, entry in enumerate(table.entries):
            if entry.parameter.name in values:
                seed[i] = np.broadcast_to(values[entry.parameter.name], table.regimes)[(*entry.regimes, -1)[0]]
        if inner.has_transitions:
            seed[table.transition_slots] = theta[inner.transition_slots]
        return seed


def _linked(values: Mapping[str, np.ndarray], links: Links) -> dict[str, np.ndarray]:
    linked: dict[str, np.ndarray] = {}
    for ours, theirs, weight in links:
        if theirs in values:
            linked[ours] = linked.get(ours, 0.0) + weight * values[theirs]
    return dict(values) | linked
