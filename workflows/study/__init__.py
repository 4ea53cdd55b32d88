"""A study's own template: the command that builds it, and the stages that use it."""
