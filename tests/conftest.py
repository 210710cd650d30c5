"""One BLAS thread for each test process, since spinning threads of parallel workers slow each other down."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
