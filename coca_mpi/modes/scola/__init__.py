"""Independent tiles, each evolved alone from global fields that are kept on disk."""
