# Four Cortex-A76. Two are left to the camera driver and the estimator.
# From the board's core layout. Not timed on hardware: run `beblid bench` there.
compatible: ["brcm,bcm2712"]
models: ["Raspberry Pi 5", "Raspberry Pi Compute Module 5"]
parameters:
  cores: "2-3"
  max_features: 800
  budget_ms: 25.0
  vins_hz: 10.0
