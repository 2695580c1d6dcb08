"""The search for long, noisy series with many parameters: iterated filtering, then scores."""
