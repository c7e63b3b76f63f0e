"""What `auto`, `surrogate` and `sqp` share, such as coordinates and calibration."""
