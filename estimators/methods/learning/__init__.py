"""What GPR, NARX and XGBoost share: training data, delayed inputs, and the tracker with its calibration."""
