# Four Cortex-A72. Core 0 is left to interrupts and the camera driver.
# From the board's core layout. Not timed on hardware: run `beblid bench` there.
compatible: ["brcm,bcm2711"]
models: ["Raspberry Pi 4", "Raspberry Pi Compute Module 4"]
parameters:
  cores: "1-3"
  max_features: 500
  budget_ms: 40.0
  vins_hz: 10.0
