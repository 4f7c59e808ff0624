"""Fits a device's visibilities, loss, extra counts and matrix to its events.

fit.py chooses the method. A small device gets maximum-likelihood estimates from its full
distribution, and a refined matrix (maximum_likelihood.py). A larger one is fitted by the method of
moments (moment_matching.py); permanents then narrow its visibility (refine.py), and the errors of
its matrix widen the intervals (unrefined.py). Both methods vary the `Parameters` of
device_family.py, and take their steps by solving normal_equations.py.
"""
