"""Solve a model's differential equations for many sets of parameters at once, one in each lane.

What is solved is the states of an ODE, or the mean and covariance of a Kalman filter. `flow` writes
the kernels, with a step by `rosenbrock`, by `exponential`, or along Euler's chain. `driver` is the
compiled loop around them, `occurrences` finds the events that differ between lanes, and `solver`
is what the rest of psml calls.
"""
