"""Series, paths, closed forms and stationary moments."""
