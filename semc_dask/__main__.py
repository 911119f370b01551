"""`python -m semc_dask` is the `semc` command."""

import sys

from semc_dask.cli.main import entry

if __name__ == "__main__":
    sys.exit(entry())
