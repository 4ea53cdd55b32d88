"""Subcommands: each module has a main(argv), and its first docstring line is its help."""
