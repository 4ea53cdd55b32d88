"""Stages that undistort an echo-planar reference and align it to the T1w image."""
