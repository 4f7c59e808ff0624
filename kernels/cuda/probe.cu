// The smallest proof that a card works: this compiles, launches, and its result comes back.
__global__ void square(double* values) { values[threadIdx.x] *= values[threadIdx.x]; }
