"""The group level with a model file: from tables and maps to statistics and reports."""
