"""The workers of pytest-xdist fill the cores, so each gets a single thread for linear algebra."""

import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
