"""Fits a device's visibilities, efficiencies and transmittances to its events.

fit.py chooses the method. A small device gets maximum-likelihood estimates from its full
distribution (maximum_likelihood.py). A larger one is fitted by the method of moments
(moment_matching.py), and permanents then narrow its visibility (refine.py). Both methods vary the
`Parameters` of device_family.py, and take their steps by solving normal_equations.py.
"""
