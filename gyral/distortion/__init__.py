"""Susceptibility distortion of echo-planar images, for diffusion and functional scans."""
