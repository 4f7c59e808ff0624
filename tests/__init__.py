import os

# The tests run in parallel processes, and idle threads of OpenBLAS would spin on the same cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
