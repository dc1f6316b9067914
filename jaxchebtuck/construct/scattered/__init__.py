"""Least-squares fits to scattered samples."""
