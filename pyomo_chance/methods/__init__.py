"""The published methods, one file or folder each."""
