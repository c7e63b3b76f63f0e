"""What `auto` and `surrogate` share: coordinates, calibration and the incumbent."""
