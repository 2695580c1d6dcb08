"""Small jobs in which every pair of features meets, judged against `tests.reference`.

A new feature is a level in `features`, a few lines in `jobs`, and its meaning in the reference.
"""
