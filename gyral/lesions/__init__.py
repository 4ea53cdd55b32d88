"""Older and injured brains: further contrasts, white-matter hyperintensities, strokes, myelin."""
