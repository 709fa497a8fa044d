"""The home gateway: reads wearables, spools their samples and publishes them."""

import os

# NumPy's BLAS would start a thread for each core, and the gateway never calls it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
