import pytest

from stvol.workflows.adapters import univariate
from tests.examples import panel


@pytest.fixture(scope="session")
def small():
    return panel(assets=4, length=120)


@pytest.fixture
def blocks(monkeypatch):
    """The assets of each block that is fitted. The block that starts at `blocks.stop` is interrupted."""

    class Log(list):
        stop = None

    log, work = Log(), univariate._FitAssets.__call__

    def logged(self, region, *parts, **into):
        if region and region["asset"].start == log.stop:
            raise KeyboardInterrupt
        log.extend((part.start, part.stop) for part in region.values())
        return work(self, region, *parts, **into)

    monkeypatch.setattr(univariate._FitAssets, "__call__", logged)
    return log
