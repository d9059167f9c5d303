"""Rigid motions, as six numbers: shifts along x, y and z in mm, then turns about those axes in radians."""

import numpy as np
from scipy.spatial.transform import Rotation

from tvpatlak.metrics import rms

NAMES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


def matrix(pose: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The 4×4 matrix that turns points about `centre`, first about x and last about z, and then shifts them."""
    moved = np.eye(4)
    moved[:3, :3] = Rotation.from_euler("xyz", pose[3:]).as_matrix()
    moved[:3, 3] = centre + pose[:3] - moved[:3, :3] @ centre
    return moved


def pose_of(moved: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.append(apply(moved, centre) - centre, Rotation.from_matrix(moved[:3, :3]).as_euler("xyz"))


def apply(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points have their coordinates along the last axis."""
    return points @ affine[:3, :3].T + affine[:3, 3]


def displacement(moved: np.ndarray, points: np.ndarray) -> float:
    """How far a motion takes these points, RMS."""
    return rms(np.linalg.norm(apply(moved, points) - points, axis=-1))
