"""The engine for series that differ, which wraps any other and integrates random parameters out.

`laplace` finds where they matter for each series, and `engine` puts the nodes of `rules` there.
"""
