"""The univariate family's own jobs."""

from stvol.cli.jobs.base import Job

JOBS: dict[str, type[Job]] = {}
