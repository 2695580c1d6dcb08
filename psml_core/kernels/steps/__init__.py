"""The law of one step of the dynamics. Samplers, the guide and simulations see only `Step`."""
