"""Controller files and gain tables."""
