"""The Markov-switching spatio-temporal log-ARCH family."""

from stvol.models.spatial.model import MSSpatialARCH

__all__ = ["MSSpatialARCH"]
