"""The exact likelihood of jump dynamics, by the master equation on the states that matter.

Each gap has a set of states, which grows until next to no probability leaves it (Munsky & Khammash
2006). The probabilities cross a step by uniformization.
"""
