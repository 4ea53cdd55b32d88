"""gyral: from raw anatomical, diffusion and functional MRI to group statistics."""

__version__ = "0.1.0"
