"""Data on product grids, in full, CP or Tucker format."""
