"""The network in 16-bit fixed point, for CPUs without bfloat16."""
