"""A second implementation of what a job means, written from the manual. It imports no psml.

It is slow and plain on purpose, and serves only tiny jobs whose tables are given as CSV text.
`series` reads a job, `beliefs` and `swarm` hold the law of the states, and `answers` walks through
the rows.
"""
