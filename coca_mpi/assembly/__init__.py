"""From a resolved config to a system and its first state, and the loop that evolves them."""
