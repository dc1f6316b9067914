"""Constructors. Private; see the top level."""
