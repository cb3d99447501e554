"""A result Dataset -> text, plots and HTML."""
