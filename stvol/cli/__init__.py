"""Arguments and TOML jobs -> a verb -> the terminal."""
