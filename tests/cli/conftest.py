import sys

import numpy as np
import pytest

from stvol.cli.main import main
from tests.examples import panel


@pytest.fixture
def say(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds prices.csv and returns.csv, and gives all that it printed."""
    monkeypatch.chdir(tmp_path)
    (100 * np.exp(panel(3).to_pandas().cumsum() / 100)).to_csv("prices.csv")
    panel(2, 600).to_pandas().to_csv("returns.csv")

    def run(command, status=0):
        monkeypatch.setattr(sys, "argv", ["stvol", *command.split()])
        with pytest.raises(SystemExit) as ending:
            main()
        printed = "".join(capsys.readouterr())
        assert ending.value.code == status, printed
        return printed

    return run
