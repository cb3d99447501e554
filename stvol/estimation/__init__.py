"""Multi-start maximum likelihood and its covariances, for any model."""
