"""What an observer sees: footprints, mass shells and lensing."""
