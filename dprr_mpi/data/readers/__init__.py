"""From a name to a Source: one reader for each format. `opening` chooses among them."""
