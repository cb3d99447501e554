"""Arguments and TOML jobs -> a verb -> the terminal.

Every command builds a job from `stvol.cli.jobs` and runs it, so flags and TOML cannot drift apart. A family's own
studies live in its module here (see `jobs.FAMILY_MODULES`), which offers `JOBS`: job classes by their `verb`.
"""
