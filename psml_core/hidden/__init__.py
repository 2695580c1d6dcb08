"""What the data say of the states: in the past, one row ahead, and in the future."""
