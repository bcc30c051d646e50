# Simulated: a healthy fixed-tilt plant, as good as its model. It passes.
name: Piedmont (simulated)
site: {latitude: 36.1, longitude: -79.95, altitude_m: 273}
system: {dc_kw: 5000, ac_kw: 4600}
capacity_tests:
  acceptance: {method: astm_e2848, start: 2022-04-11, end: 2022-04-24, guarantee_pct: 97}
