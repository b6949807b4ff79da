"""The library's own file format."""
