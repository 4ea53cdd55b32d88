"""Diffusion MRI: gradient tables, motion and eddy currents, models and tractography."""
