# What the whole fleet shares. Each plant file is laid over this one.
# The demo's plants are SIMULATED: `pvfleet demo` copies these files and writes their data beside them.
site:
  timezone: America/New_York
system:
  gamma_pct_per_c: -0.37
scada:
  - files: "{plant}/scada/*.csv"
    time: {timezone: UTC-5, label: start}  # the loggers stay on standard time
    channels:
      power: {columns: [Meter], unit: kW}
      inverter_power: {columns: ["Inverter *"], unit: kW}
      poa: {columns: ["POA *"]}
      t_ambient: {columns: [Air]}
      t_module: {columns: [Module]}
      wind: {columns: [Wind]}
model:
  file: "{plant}/model.csv"
tracking:
  silent_after_days: null  # the simulated data ends in 2024
tariff: {price_per_kwh: 0.072, currency: USD}
budget: {degradation_pct_per_year: 0.5}  # the model's months, less this each year
warranty: {first_year_pct: 1, yearly_pct: 0.55}
