"""The checked and compiled problem, which lives as long as the user's.

A stationary problem is a time-dependent one with a single step.
"""
