"""The Markov chain, distributions, parameter tables and the kernel toolkit."""
