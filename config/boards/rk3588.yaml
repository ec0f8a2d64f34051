# Four Cortex-A55 (0-3) and four Cortex-A76 (4-7).
# From the board's core layout. Not timed on hardware: run `beblid bench` there.
compatible: ["rockchip,rk3588", "rockchip,rk3588s"]
parameters:
  cores: "4-7"
  max_features: 1000
  budget_ms: 25.0
  vins_hz: 10.0
