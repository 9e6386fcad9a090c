"""LaTeX, text, progress bars and files."""
