"""The long range: the window, moments, and the map from moments to the core."""
