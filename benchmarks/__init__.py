"""Speed, memory and accuracy, as ratios in one run. Start with ``python -m benchmarks``."""

import os

# One thread, here and in every child. This has to come before numpy is imported.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
