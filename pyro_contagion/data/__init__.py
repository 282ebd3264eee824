"""Count tables and their readers."""
