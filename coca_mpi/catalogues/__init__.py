"""From particles to haloes, galaxies and a survey. Each stage takes and gives arrays."""
