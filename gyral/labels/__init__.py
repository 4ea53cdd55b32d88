"""Further labellings of a brain: the DKT protocol, and fusion of labelled scans."""
