"""Models, starts and queries: SymPy or text in, validated once."""
