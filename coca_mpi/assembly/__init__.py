"""From a resolved config to a stepper, and the loop that runs it."""
