# Simulated: a roof that is being commissioned. Five of its strings have a fault, and one document is still to come.
name: Depot (simulated)
site: {latitude: 36.1, longitude: -79.95, altitude_m: 273}
system: {dc_kw: 188, ac_kw: 160}
monitoring:
  sampling_interval: 10s
  instruments:
    "*": {calibrated: 2022-02-15, laboratory: simulated}
    "POA *": {uncertainty: 3}
    Meter: {uncertainty: 0.5}
    "Inverter *": {uncertainty: 2}
    Air: {uncertainty: 0.5}
    Module: {uncertainty: 1}
    Wind: {uncertainty: 0.5}
commissioning:
  module: {pmax_w: 435, voc_v: 49.5, isc_a: 11.4, beta_voc_pct_per_c: -0.27}
  string_count: 24
  combiner_boxes: false
  parasitic_loads: None
  also_logged: [ac_voltage, ac_current, power_factor]
  estimated: [ghi]
  pr_test: {start: 2022-04-11, end: 2022-04-22}
  checklists: {file: depot/commissioning/checklists.csv, date: 2022-04-04}
  strings: {file: depot/commissioning/strings.csv, date: 2022-04-04}
  continuity: {file: depot/commissioning/continuity.csv, date: 2022-04-04}
  iv_curves: {file: depot/commissioning/iv_curves.csv, date: 2022-04-05}
  infrared: {file: depot/commissioning/infrared.csv, date: 2022-04-05}
  harmonics: {file: depot/commissioning/harmonics.csv, nominal_v: 277}
