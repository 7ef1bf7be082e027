"""Result folders, checkpoints and plots."""
