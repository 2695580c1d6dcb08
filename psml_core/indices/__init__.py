"""Turn a job with indices and constants into the same job written out, label by label.

`labels` reads the indices, `constants` the numbers, and `declarations` the names. `nodes` reads one
expression, `formulas` writes it out, and `expansion` does that for a whole job. Nothing later needs
to know that a name such as S[child] had an index.
"""
