"""The simulated likelihood: generated kernels that move paths, and the filter around them."""
