"""The live dashboard: a survey of the output folder, a server for it, and a static export."""
