"""Engines: each computes a problem's log-likelihood in one way, and does nothing else.

`base` has the interface. `choose` lists the engines and is the only place that picks one.
"""
