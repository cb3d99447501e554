from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of vendors' data, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the market data in ../shared/data is absent")
    return SHARED


@pytest.fixture(scope="session")
def sp500():
    """5,030 percent log returns from the arch package."""
    from arch.data import sp500

    return 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
