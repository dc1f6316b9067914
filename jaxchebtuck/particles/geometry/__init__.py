"""Where charges are: a box in free space, or a periodic cell."""
