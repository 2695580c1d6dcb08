"""Turn a job with indices and constants into the same job written out, label by label.

`labels` reads the indices and `constants` the numbers. `formulas` writes out one expression, and
`expansion` a whole job. Nothing later needs to know that a name such as S[child] had an index.
"""
