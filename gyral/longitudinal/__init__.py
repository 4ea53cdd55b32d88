"""Several visits of one person: their template, and how each visit differs from it."""
