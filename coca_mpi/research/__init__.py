"""Tools that run many simulations: training, calibration, validation and benchmarks."""
