"""From files to the rows of each agent. `readers` know formats, and `columns` meaning."""
