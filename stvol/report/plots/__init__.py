"""The figures of `stvol.plot`."""
