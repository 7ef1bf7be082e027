"""Schedules of graphs. Nothing here talks to another rank."""
