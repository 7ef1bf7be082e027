"""Losses, penalties and the objective of the agents in this process."""
