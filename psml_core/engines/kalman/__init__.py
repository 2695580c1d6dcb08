"""The Kalman filter: exact for a linear model with normal errors, and otherwise extended."""
