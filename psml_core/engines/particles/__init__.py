"""The particle filter, its samplers, and the passes that a long series is climbed with."""
