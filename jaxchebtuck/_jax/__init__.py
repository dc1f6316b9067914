"""All that leans on the insides of JAX, XLA or flax. Each trick gives its reason."""
