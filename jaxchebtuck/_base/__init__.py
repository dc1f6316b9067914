"""Plumbing that every layer shares. Private."""
