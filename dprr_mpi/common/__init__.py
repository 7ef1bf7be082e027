"""What all parts share: settings, errors, files, and the agents as a group."""
