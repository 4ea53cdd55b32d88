"""Stages that take a BOLD run from raw volumes to grayordinates and connectivity."""
