"""`python -m semc_dask` is the `semc` command."""

import sys

from semc_dask.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
