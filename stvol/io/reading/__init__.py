"""Users' files -> returns: file -> rows -> table -> columns -> cells -> a source of blocks -> returns."""

from stvol.io.reading.returns import read_returns

__all__ = ["read_returns"]
