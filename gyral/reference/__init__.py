"""Templates and atlases."""
