"""Grids, transforms, resampling, registration and denoising."""
