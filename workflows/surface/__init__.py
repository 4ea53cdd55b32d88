"""The cortical surface stream."""
