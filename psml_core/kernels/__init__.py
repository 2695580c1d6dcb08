"""What all engines share: a problem's steps, events and rows as kernels, and simulations."""
