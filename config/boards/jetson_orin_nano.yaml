# Six Cortex-A78AE. Cores 2 and 3 stay online in the low-power modes too.
# From the board's core layout. Not timed on hardware: run `beblid bench` there.
# The Nano's modules, since every Orin is nvidia,tegra234 and the larger ones have more cores to give.
compatible: ["nvidia,p3767-0003", "nvidia,p3767-0004", "nvidia,p3767-0005"]
parameters:
  cores: "2-3"
  max_features: 1000
  budget_ms: 25.0
  vins_hz: 10.0
