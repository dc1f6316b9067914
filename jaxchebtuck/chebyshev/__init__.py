"""One dimension: nodes, transforms, series and splines. Private."""
