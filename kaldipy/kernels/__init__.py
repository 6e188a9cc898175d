"""What numba kernels are made with: the decorator, SIMD lanes, prefetching and containers."""
