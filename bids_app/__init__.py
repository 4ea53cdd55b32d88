"""The front door: the command line, running a level, the dashboard server."""
