# Four Cortex-A55 class (0-3) and four Cortex-A77 class (4-7).
# From the board's core layout. Not timed on hardware: run `beblid bench` there.
compatible: ["qcom,qrb5165", "qcom,sm8250", "qcom,kona"]
parameters:
  cores: "4-7"
  max_features: 1000
  budget_ms: 20.0
  vins_hz: 10.0
