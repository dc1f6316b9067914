"""The command ``python -m jaxchebtuck``. Private."""
