"""Readers, named sets and partitions: from a file to the rows of each agent."""
