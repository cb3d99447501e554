"""What earlier versions stored still opens, whole. The archives are never rewritten; a new format adds a folder.

`python -m tests.stores.test_formats` writes those of the current format that are missing.
"""

import json
import math
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest

import stvol
from stvol.io.schema import FORMAT_VERSION
from stvol.workflows.request import model_of
from tests.examples import SWITCHING, SWITCHING_PARAMS
from tests.results import KINDS, NAMES, results

HERE = Path(__file__).parent


def contents(result):
    """Each variable's dimensions and shape, with its text, or a sum in which every number's place counts."""

    def digest(values):
        if values.dtype.kind not in "fiu":
            return [str(value) for value in (values.astype("datetime64[D]") if values.dtype.kind == "M" else values)]
        return math.fsum(np.nan_to_num(values.astype(float), nan=-1, posinf=-2) * np.arange(1, values.size + 1))

    return {name: [list(x.dims), list(x.shape), digest(x.values.ravel())] for name, x in result.variables.items()}


def test_the_current_format_has_every_kind():
    assert {path.name.split(".")[0] for path in HERE.glob(f"format_{FORMAT_VERSION}/*.tar.xz")} >= set(KINDS)


@pytest.mark.parametrize("archive", sorted(HERE.glob("format_*/*.tar.xz")), ids=lambda p: f"{p.parent.name}/{p.name}")
def test_a_stored_result_opens_whole_and_still_serves(archive, tmp_path):
    with tarfile.open(archive) as files:
        files.extractall(tmp_path, filter="data")
    for path in tmp_path.glob("result.*"):
        assert stvol.verify(path)
        result = stvol.open_result(path)
        assert contents(result).items() >= json.loads((tmp_path / "contents.json").read_text()).items()
        assert len(stvol.summary(result).splitlines()) > 1
    if result.attrs["kind"] == "fit":
        assert (stvol.forecast(result).value_at_risk < 0).any()
    if result.attrs["kind"] == "fit" and not result.status.ndim:
        again = stvol.evaluate(model_of(result), result.returns, result, result if "weight" in result else None)
        np.testing.assert_allclose(again.loglik, result.loglik, rtol=1e-9)


@pytest.mark.parametrize("archive", sorted(HERE.glob("format_*/simulation.tar.xz")), ids=lambda path: path.parent.name)
def test_a_simulation_without_messages_can_be_run_again(archive, tmp_path):
    with tarfile.open(archive) as files:
        files.extractall(tmp_path, filter="data")
    with pytest.warns(stvol.StvolWarning, match="blank in its blocks: message"):
        again = stvol.simulate(SWITCHING, SWITCHING_PARAMS, 160, NAMES, store=tmp_path / "result.zarr")
    np.testing.assert_array_equal(again.returns, stvol.open_result(tmp_path / "result.nc").returns)


def write_missing(target, scratch):
    def anonymous(member):
        return member.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False)

    target.mkdir(exist_ok=True)
    for kind, result in results(scratch).items():
        if not (archive := target / f"{kind}.tar.xz").exists():
            (scratch / "contents.json").write_text(json.dumps(contents(result)))
            stvol.export(result, scratch / "result.nc", overwrite=True)
            with tarfile.open(archive, "w:xz") as files:
                for name in ("contents.json", "result.nc"):
                    files.add(scratch / name, name, filter=anonymous)
                if (store := scratch / f"{kind}.zarr").exists():
                    files.add(store, "result.zarr", filter=anonymous)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_missing(HERE / f"format_{FORMAT_VERSION}", Path(folder))
