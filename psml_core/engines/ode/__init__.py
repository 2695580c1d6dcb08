"""The engine for a model with no noise: solve it, and add up the errors' log densities."""
