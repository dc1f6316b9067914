"""Files of point charges: a reader for each format, and a judge of what they read."""
