"""One module for each kind of result, and for each layout of a fit. Each has `parts(result) -> list[Part]`."""
