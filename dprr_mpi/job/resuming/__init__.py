"""--resume and --regroup: whether a run may go on, and from what."""
