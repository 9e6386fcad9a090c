"""Moments put to use: transition functions and parameter sweeps."""
