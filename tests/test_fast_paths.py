"""Code that exists for speed alone, against the general code or library that it stands in for."""

import numpy as np
import pytest
import zarr
from scipy import special, stats

import stvol
from stvol.core.distributions import DISTRIBUTIONS
from stvol.core.streams import stream, streams
from stvol.core.student_cdf import student_cdf
from stvol.io.chunks import whole_chunks
from stvol.io.store import Store

GARCH = stvol.MSGARCH(regimes=1, mean="zero")
PARAMS = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}


@pytest.mark.parametrize("nu", [2.001, 3.0, 7.5, 40.0, 1000.0, 20_000.0])
def test_t_distribution_function_is_relatively_accurate_in_the_tails(nu):
    t = np.concatenate([-np.geomspace(1e-6, 1e8, 200), np.linspace(-12, 12, 1001), [np.nan, np.inf, -np.inf]])
    np.testing.assert_allclose(student_cdf(t, nu), special.stdtr(nu, t), rtol=5e-11, atol=1e-290)


@pytest.mark.parametrize("seed", [0, 7, 2**32, 2**128 - 1, 2**128, 3**200])
def test_streams_that_are_seeded_together_are_those_of_numpy(seed):
    numbers = [0, 1, 500, 99_999_999, 2**32 - 1]
    for number, generator in zip(numbers, streams(seed, numbers), strict=True):
        assert generator.bit_generator.state == stream(seed, number).bit_generator.state


@pytest.mark.parametrize("shape", [(400, 2), (400, 3, 2), (400, 1), (5, 2)])
def test_each_regime_has_its_own_degrees_of_freedom(shape):
    z, nu = np.random.default_rng(0).normal(0, 2, shape), np.array([3.0, 11.0])
    expected = stats.t.cdf(z, nu, scale=np.sqrt((nu - 2) / nu))
    np.testing.assert_allclose(DISTRIBUTIONS["t"].cdf(z, nu[:, None]), expected, rtol=1e-12)


def test_zarr_and_the_direct_reader_agree_on_chunks_that_were_written_directly(tmp_path):
    returns = stvol.simulate(GARCH, PARAMS, 200, 5).returns.copy()
    returns[:, 3] = np.nan
    expected, path = stvol.fit(GARCH, returns), tmp_path / "fit.zarr"
    stored = stvol.fit(GARCH, returns, store=path, block_size=2)  # the last chunk is half empty
    direct = Store.at(path).loaded(stored, list(stored.data_vars))
    for name, values in expected.data_vars.items():
        assert direct[name].chunks is None
        assert direct[name].dtype == stored[name].dtype
        for found in (zarr.open_array(path / name)[...], direct[name].values):
            np.testing.assert_array_equal(found.astype(values.dtype), values.values)


def test_the_direct_reader_reports_damage(tmp_path):
    path = tmp_path / "fit.zarr"
    stored = stvol.fit(GARCH, stvol.simulate(GARCH, PARAMS, 200, 2).returns, store=path)
    (path / "params/c/1/0").write_bytes(b"not a chunk")
    with pytest.raises(stvol.StvolError, match="checksum"):
        Store.at(path).loaded(stored, ["params"])


def test_a_partly_covered_chunk_is_left_to_zarr():
    array = {"shape": [10], "chunk_grid": {"configuration": {"chunk_shape": [4]}}}
    assert [chunk.key for chunk in whole_chunks("x", array, (slice(4, 10),), (6,))] == ["x/c/1", "x/c/2"]
    assert whole_chunks("x", array, (slice(2, 8),), (6,)) is None
    assert whole_chunks("x", array, (slice(4, 9),), (5,)) is None


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_fused_likelihood_stays_in_range(scale):
    returns = stvol.simulate(GARCH, PARAMS, 300).returns.values
    plain, scaled = (stvol.fit(GARCH, each, errors="none") for each in (returns, scale * returns))
    assert scaled.loglik + 300 * np.log(scale) == pytest.approx(plain.loglik.item(), abs=1e-5)
