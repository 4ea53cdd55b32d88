"""The stereological sheet on which a reader counts surface errors (Oi et al. 2023)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from gyral.reference import template
from gyral.report.slices import slice_crossings
from gyral.report.style import ORANGE, SKY
from gyral.surface.mesh import Mesh
from gyral.volume.image import Volume
from gyral.volume.sampling import sample
from gyral.volume.transforms import Chain, map_points

CELL_MM = 7
LAYOUT = {
    "cell_mm": CELL_MM,
    "sections": 28,
    "per_row": 4,
    "across": 22,
    "down": 20,
    "first_y_mm": -110,
    "left_mm": -77,
    "top_mm": 84,
}
"""In template space. The report's script lays its cells over the picture by this."""
_PX_PER_MM = 3
_ALONG = np.linspace(0, 1, 9)[:, None, None]  # a segment is a few pixels long


def save_review_sheet(
    path: Path,
    image: Volume,
    whites: Sequence[Mesh],
    pials: Sequence[Mesh],
    template_to_scan: Chain,
    scan_to_template: Chain,
) -> Path:
    """Coronal sections in template space, so that a cell is the same place in everyone."""
    cell_px, per_row = CELL_MM * _PX_PER_MM, LAYOUT["per_row"]
    width, height = LAYOUT["across"] * cell_px, LAYOUT["down"] * cell_px
    contours = [
        (mesh.moved(map_points(scan_to_template, mesh.vertices)), colour)
        for meshes, colour in ((pials, SKY), (whites, ORANGE))
        for mesh in meshes
    ]
    brightest = 1.8 * np.median(sample(image, whites[0].vertices[::20]))  # dim, so lines stand out
    corner = np.array([LAYOUT["left_mm"], LAYOUT["top_mm"]])
    points = np.empty((height, width, 3), np.float32)
    points[..., 0] = corner[0] + (np.arange(width) + 0.5) / _PX_PER_MM
    points[..., 2] = corner[1] - (np.arange(height)[:, None] + 0.5) / _PX_PER_MM
    sheet = Image.new("RGB", (per_row * width, LAYOUT["sections"] // per_row * height))
    font = ImageFont.load_default(14)
    for number in range(LAYOUT["sections"]):
        points[..., 1] = y_mm = LAYOUT["first_y_mm"] + CELL_MM * number
        near = sample(template.neighbourhood(), points) > 0.5  # which leaves the face out
        shade = np.zeros((height, width), np.float32)
        if near.any():
            shade[near] = sample(image, map_points(template_to_scan, points[near])) / brightest
        on_grid = (np.arange(height)[:, None] % cell_px == 0) | (np.arange(width) % cell_px == 0)
        shade = np.where(on_grid, 0.6 * shade + 0.2, shade).clip(0, 1)
        pixels = np.repeat((255 * shade).astype(np.uint8)[..., None], 3, axis=2)
        for mesh, colour in contours:
            ends = (slice_crossings(mesh, 1, y_mm)[..., ::2] - corner) * (_PX_PER_MM, -_PX_PER_MM)
            dots = (ends[:, 0] + _ALONG * (ends[:, 1] - ends[:, 0])).reshape(-1, 2).astype(int)
            x, y = dots[((dots >= 0) & (dots < (width, height))).all(axis=1)].T
            pixels[y, x] = ImageColor.getrgb(colour)
        tile = Image.fromarray(pixels)
        ImageDraw.Draw(tile).text((4, 3), f"L    y = {y_mm} mm", "white", font)
        sheet.paste(tile, (number % per_row * width, number // per_row * height))
    sheet.save(path, compress_level=2)
    return path
