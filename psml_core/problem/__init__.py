"""A job's model and data, checked against each other and joined."""
