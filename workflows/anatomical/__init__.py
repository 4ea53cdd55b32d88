"""The volumetric anatomical pipeline."""
