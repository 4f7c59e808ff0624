import os

# The tests run in parallel processes, and idle threads of OpenBLAS would spin on the same cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Many tests start a process, and without cached bytecode each would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
