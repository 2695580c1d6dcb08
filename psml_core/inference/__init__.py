"""From a likelihood to estimates and their uncertainty."""
