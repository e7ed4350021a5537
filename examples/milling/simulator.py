"""The peak tangential force on an end mill in Ti-6Al-4V, along a tool path.

This is our own simulator, built on Altintas's mechanistic model. The paper's forces came from
commercial software, so no figure made with this one can be the paper's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

FLUTES = 4
RANGES = {
    "hardness": (300.0, 380.0),  # HV
    "rake": (2.0, 15.0),  # degrees
    "helix": (25.0, 45.0),  # degrees
    "diameter": (15.0, 22.0),  # mm
    "edge_coefficient": (22.0, 26.0),  # N/mm
    "corner_radius": (0.0, 0.4),  # mm
}
_ANGLES = 128


class Setting(NamedTuple):
    """The six inputs, in the order and the units of ``RANGES``."""

    hardness: float
    rake: float
    helix: float
    diameter: float
    edge_coefficient: float = 24.0
    corner_radius: float = 0.0


class Cut(NamedTuple):
    """Depths of cut and feed per tooth, in mm, at each time step."""

    radial: np.ndarray
    axial: np.ndarray
    feed: np.ndarray


def tool_path(steps: int) -> Cut:
    """An entry, straight cuts joined by three corners, a deeper finishing pass, and an exit."""
    t = np.linspace(0, 1, steps)
    corners = np.exp(-((np.subtract.outer(t, [0.25, 0.48, 0.8]) / 0.025) ** 2)).sum(axis=1)
    straight = np.interp(t, [0, 0.08, 0.55, 0.62, 0.92, 1], [0.5, 6, 6, 3, 3, 0.5])
    axial = np.interp(t, [0.55, 0.62], [5, 8]) * (1 + 0.04 * np.sin(60 * t))  # uneven stock
    return Cut(straight + 6 * corners, axial, 0.06 - 0.012 * corners)


def cutting_coefficient(chip: ArrayLike, setting: Setting) -> np.ndarray:
    """Ktc in MPa, for a positive chip thickness in mm."""
    rake, helix = np.radians([setting.rake, setting.helix])
    friction = np.radians(19.1 + 0.29 * setting.rake)
    ratio = (1.755 - 0.028 * setting.rake) * np.asarray(chip) ** (0.331 - 0.0082 * setting.rake)
    shear = np.arctan2(ratio * np.cos(rake), 1 - ratio * np.sin(rake))
    stress = 613 * setting.hardness / 349  # scaling by hardness is our assumption
    oblique = np.tan(helix) ** 2 * np.sin(friction)
    root = np.sqrt(np.cos(shear + friction - rake) ** 2 + oblique * np.sin(friction))
    return stress * (np.cos(friction - rake) + oblique) / (np.sin(shear) * root)


def peak_force(setting: Setting, cut: Cut) -> np.ndarray:
    """The greatest force in N over one turn of up-milling, at each time step."""
    radius = setting.diameter / 2
    twist = np.tan(np.radians(setting.helix)) / radius  # radians of lag for each mm of height
    peaks = []
    for radial, axial, feed in zip(*cut, strict=True):
        exit_angle = np.arccos(1 - radial / radius)
        edges = np.linspace(0, exit_angle, _ANGLES + 1)
        chip = feed * np.sin((edges[1:] + edges[:-1]) / 2)  # midpoints: Ktc is singular at 0
        per_mm = cutting_coefficient(chip, setting) * chip + setting.edge_coefficient
        # A flute spans a range of angles, so its force is a difference of this running integral.
        integral = np.append(0, np.cumsum(per_mm * np.diff(edges))) / twist
        depth = axial - (1 - np.pi / 4) * setting.corner_radius  # our assumption
        pitch = 2 * np.pi / FLUTES
        turn = exit_angle + np.linspace(0, pitch, _ANGLES, endpoint=False)
        tips = turn[:, None] + pitch * np.arange(-FLUTES, FLUTES)
        forces = np.interp(tips, edges, integral) - np.interp(tips - depth * twist, edges, integral)
        peaks.append(forces.sum(axis=1).max())
    return np.array(peaks)


def simulate(inputs: np.ndarray, steps: int, only: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Forces of shape (runs, steps), or at ``only`` some steps, for inputs in the unit cube."""
    low, high = np.transpose(list(RANGES.values()))
    path = Cut(*(values[only] for values in tool_path(steps)))
    return np.array([peak_force(Setting(*(low + row * (high - low))), path) for row in inputs])
