"""The short range: tiles, lists of neighbours, direct sums and scaled pairs."""
