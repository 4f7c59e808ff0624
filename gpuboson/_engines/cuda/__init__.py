"""The CUDA engine. Its kernels are in kernels/cuda. CuPy is imported only by `probe`."""
