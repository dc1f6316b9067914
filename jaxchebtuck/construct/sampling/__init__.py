"""Calls to the function that is being approximated."""
