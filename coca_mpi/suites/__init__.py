"""Many runs in one command, over seeds or a table of parameters."""
