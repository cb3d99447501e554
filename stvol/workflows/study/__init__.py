"""A Monte Carlo study: its designs and estimators, a block of replications, and the summaries."""
