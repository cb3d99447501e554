"""Risk measures and statistical tests: arrays in, numbers out."""
