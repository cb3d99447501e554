"""`python -m stvol`."""

from stvol.cli.main import main

if __name__ == "__main__":
    main()
