"""Processes that parse, compile and draw for the API, so that its own stays free to answer.

Threads would share one interpreter and one compiler, and a large request would slow all others.
Routes use `apart`, which borrows a helper from the `pool`, in one of the `lanes`. The `forker`
makes helpers, and `wire` carries what passes between the processes.
"""
