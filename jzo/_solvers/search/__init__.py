"""What `auto`, `surrogate` and `sqp` share: coordinates, calibration and the incumbent."""
