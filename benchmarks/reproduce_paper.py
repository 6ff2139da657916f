"""Reproduces the paper. The full run takes about 20 minutes and 8 GB; --quick takes seconds."""

from paper.tables import main

if __name__ == "__main__":
    main()
