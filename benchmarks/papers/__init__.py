"""Our results beside those of the five papers."""
