"""Choices that take trial runs, made before the run itself."""
