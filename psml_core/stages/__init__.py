"""Each kind of stage: how many units it has, what one unit does, and what their outputs add up to."""
