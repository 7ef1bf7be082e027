"""DPG-VR, this project's own method. See docs/dpg-vr.md."""

from dprr_mpi.methods.dpg_vr.method import DpgVr
from dprr_mpi.methods.dpg_vr.solving import Goal, solve

__all__ = ["DpgVr", "Goal", "solve"]
