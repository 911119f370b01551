"""Which code this process runs."""

import time

VERSION = "0.1.0"

IMPORTED_AT = time.time()
"""A source file that changed after this may no longer be what the process runs."""
