"""Count tables in memory, with their epochs and size factors. `read` holds the file formats."""
