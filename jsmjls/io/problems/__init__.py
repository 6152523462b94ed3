"""Problem and process files."""
