import pickle
import tomllib

import pytest

import stvol
from stvol.models.base import Model

MODEL = stvol.MSGARCH(3, "gjr", "skew-t", order=(2, 1), switching=["omega", "nu"], fixed={"nu[1]": 8, "mu": 0})


def test_a_model_is_a_frozen_value():
    assert Model.from_json(MODEL.to_json()) == pickle.loads(pickle.dumps(MODEL)) == MODEL
    assert hash(Model.from_json(MODEL.to_json())) == hash(MODEL)
    assert Model.from_dict(tomllib.loads("regimes = 1\norder = [2, 1]")) == stvol.MSGARCH(1, order=(2, 1))
    with pytest.raises(AttributeError):
        MODEL.regimes = 2
    with pytest.raises(TypeError):
        MODEL.fixed["mu"] = 1


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"variance": "GJR"}, "Did you mean 'gjr'"),
        ({"dist": "skewt"}, "Did you mean 'skew-t'"),
        ({"regimes": 0}, "from 1 to 16"),
        ({"regimes": 2.5}, "whole number"),
        ({"order": 1}, "pair"),
        ({"order": (0, 1)}, "from 1"),
        ({"burn": -1}, "at least 0"),
        ({"switching": ["nu"]}, "lacks"),
        ({"switching": []}, "identical"),
        ({"fixed": {"alpah": 0.1}}, "Did you mean"),
        ({"fixed": {"mu[1]": 0.1}}, "Did you mean 'mu'"),
        ({"init": "unconditional", "stationary": False}, "needs stationary"),
    ],
)
def test_bad_options_are_refused_at_once(options, complaint):
    with pytest.raises(stvol.StvolError, match=complaint):
        stvol.MSGARCH(**options)
