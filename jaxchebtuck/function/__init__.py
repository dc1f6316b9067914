"""The ChebTuck pytree and what it can do. Private; see the top level."""
