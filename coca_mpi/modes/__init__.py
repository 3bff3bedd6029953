"""How a box is shared out: as a whole among ranks, or as independent tiles."""
