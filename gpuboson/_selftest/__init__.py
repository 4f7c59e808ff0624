"""The checks and timings of ``gpuboson selftest``, which run on the user's own machine.

The modules, from the top down:

    report.py: runs the steps of ``--report``, and writes what they find. privacy.py removes names.
    worker.py: the process in which those steps run, so that a crash or a hang ends only one.
    steps.py: lists the steps for an engine. machine.py finds the engines, and describes them.
    kernel_checks.py, long_checks.py: the checks of every kernel, and of long sums.
    quick_checks.py: the checks of a plain ``selftest``.
    timings.py: times whole shots, and compares the kernels with a GPU's peak.
    haar_shots.py: the mean time and the mean instructions of a shot, which benchmarks also use.
    findings.py: what a check returns or raises.
"""
