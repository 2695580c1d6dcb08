"""How a long, noisy series is climbed: by iterated filtering, and then by its rows' scores."""
