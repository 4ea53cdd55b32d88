"""Nipype graphs and their stages: files in, files out."""

import os

# Nipype would otherwise contact a server on import, which stalls on nodes without a network.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")
