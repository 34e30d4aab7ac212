"""The experiments of "Probe Sets for Nonlinear Kalman Filtering" (S. Jiang, S. Tao and S. Moura), and their report."""
