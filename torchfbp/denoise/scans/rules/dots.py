"""Telling printed dots from specks: in a dotted line or a halftone they are evenly spaced."""

import numpy as np
import torch

from torchfbp.denoise.scans.rules.marks import Shapes

_MAX_DOT = 20  # pixels; the speck model leaves larger marks alone
_MAX_DOTS = 400_000  # more are heavy noise, in which the search would take seconds
_NEIGHBOURS = 3  # each gives a direction in which to look for a row
_MIN_ROW = 7
_MIN_CLOSE_ROW, _CLOSE = 10, 3.5  # chance makes longer rows at steps of this many pixels or fewer
_TOLERANCE, _MAX_TOLERANCE = 0.2, 1.5  # a dot's allowed offset: in steps, and at most in pixels


def regular_dots(ink: np.ndarray) -> np.ndarray:
    """The pixels of `ink` [H, W] that are small dots in an evenly spaced row, at any angle."""
    from scipy.spatial import KDTree

    shapes = Shapes.of(ink)
    is_dot = shapes.area <= _MAX_DOT
    if not _MIN_ROW <= np.count_nonzero(is_dot) <= _MAX_DOTS:
        return np.zeros_like(ink)
    centres = shapes.centres()[is_dot].astype(np.float32)
    tree = KDTree(centres, balanced_tree=False)
    distances, neighbours = tree.query(centres, _NEIGHBOURS + 1, workers=torch.get_num_threads())
    in_row, dot_at = np.zeros(len(centres), bool), _dot_near_each_pixel(centres, ink.shape)
    for second in neighbours[:, 1:].T:
        in_row[_rows(centres, second, dot_at)] = True
    # The edge of a halftone area, or a halftone letter, is too narrow for a row of its own.
    is_even = distances[:, 1:] < 1.25 * distances[:, 1:2]
    is_even &= abs(distances[neighbours[:, 1:], 1] / distances[:, 1:2] - 1) < _TOLERANCE
    for _ in range(_MIN_ROW if in_row.any() else 0):
        in_row |= (in_row[neighbours[:, 1:]] & is_even).any(1) & (distances[:, 1] > _CLOSE)
    is_dot[is_dot] = in_row
    return shapes.mask(is_dot)


def _dot_near_each_pixel(centres: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Map each pixel to the index of a dot within one pixel, or −1. The map is padded by one."""
    dot_at = np.full(np.add(shape, 2), -1, np.int32)
    rows, columns = centres.round().astype(int).T
    for down, across in [*np.ndindex(3, 3), (1, 1)]:
        dot_at[rows + down, columns + across] = np.arange(len(centres))
    return dot_at


def _rows(centres: np.ndarray, second: np.ndarray, dot_at: np.ndarray) -> np.ndarray:
    """Return the dots of all rows that start at some dot i and continue through `second[i]`."""
    rows, members = np.stack([np.arange(len(centres)), second], 1), []
    for count in range(2, _MIN_CLOSE_ROW):
        last = centres[rows[:, -1]]
        step = (last - centres[rows[:, 0]]) / (count - 1)
        expected = (last + step + 1).round().astype(int).clip(0, np.subtract(dot_at.shape, 1))
        found, length = dot_at[expected[:, 0], expected[:, 1]], np.hypot(*step.T)
        tolerance = np.minimum(_TOLERANCE * length, _MAX_TOLERANCE)
        continues = (found >= 0) & (np.hypot(*(centres[found] - last - step).T) <= tolerance)
        rows = np.column_stack([rows[continues], found[continues]])
        if count + 1 == _MIN_ROW:
            members.append(rows[length[continues] > _CLOSE].ravel())
    return np.concatenate([*members, rows.ravel()])
