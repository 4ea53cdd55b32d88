"""Turns typed functions into cached, resumable Nipype nodes. See docs/architecture.md."""

from workflows.engine.graph import Graph, stage
from workflows.engine.job import Job

__all__ = ["Graph", "Job", "stage"]
