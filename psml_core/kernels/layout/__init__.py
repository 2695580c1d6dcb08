"""Lay a fixed grid of steps that follows the model, and measure the error that it leaves."""
