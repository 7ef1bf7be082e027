"""Penalties phi, with prox(v, step) = argmin_x phi(x) + |x - v|^2 / (2 step)."""
