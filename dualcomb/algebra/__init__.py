"""Exact coefficient rings, private precision, probability laws and compiled expressions."""
