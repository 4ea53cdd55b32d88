"""Stages of the diffusion pipeline."""
