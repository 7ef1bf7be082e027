"""Losses of a row's margin z and its target y."""
