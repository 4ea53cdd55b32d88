"""Volumetric anatomy: from a T1w image to tissue fractions, labels and a template warp."""
