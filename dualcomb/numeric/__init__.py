"""Numbers with their errors: one module or package for each method."""
