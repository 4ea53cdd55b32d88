"""Cortical surfaces: reconstruction, measurement, registration and sampling."""
