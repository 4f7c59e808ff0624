"""Progressive sampling: measure the outputs one at a time, and hold only the photons in flight.

The idea is that of Novák et al. (arXiv:2411.16873), who start from a circuit's gates. Here the
gates are found from the bare matrix.

    order.py     the order in which the rows are measured, and where each column enters
    realise.py   the matrix as a chain of small isometries, one for each measurement
    register.py  that chain as steps: rotations of neighbouring modes, and a splitter
    cost.py      the work and the memory of those steps
    states.py    the steps in NumPy. kernels/cpu/progressive.cpp takes the same ones.
"""
