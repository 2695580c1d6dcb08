"""From formulas to vector machine code, with no compiler on the user's machine."""
