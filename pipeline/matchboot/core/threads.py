"""The environment variables that keep linear algebra (BLAS) to one thread.

The matrices here are small and the workers already fill the cores, so more threads would only wait.
Each library reads its variable when it is loaded, so they must be set before NumPy is imported.
"""

ONE_BLAS_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",  # Apple's Accelerate, which threadpoolctl cannot limit
}
