# Six Cortex-A78AE. Cores 2 and 3 stay online in the low-power modes too.
# From the board's core layout. Not timed on hardware: run `beblid bench` there.
compatible: ["nvidia,tegra234"]
parameters:
  threads: 2
  cores: "2-3"
  max_features: 1000
  budget_ms: 25.0
