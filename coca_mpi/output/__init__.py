"""What a run leaves behind: its observers, its results and its folder."""
