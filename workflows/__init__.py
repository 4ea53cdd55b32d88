"""Nipype graphs and their stages: files in, files out."""
