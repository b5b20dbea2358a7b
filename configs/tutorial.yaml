# The tutorial's bench, which starves its tags on purpose: their true harvester is not the one planned with.
# Try it:  backbench run THIS_FILE --backend sim
format: backbench-config/1
rounds: 10
seed: 0

radio:
  board: pluto-2x2
  tx_antennas: 2
  rx_antennas: 2
  tx_full_scale_dbm: 26
  rx_attenuation_db: 10
  antenna_gain_dbi: 4
  # calibration_file: power.yaml

limits:
  antenna_peak_dbm: 20
  eirp_dbm: 33

plan:
  energy_budget_j: 0.02

tag_defaults:
  min_rate: 0.5
  # What the planner believes: the paper's model, with the default values.
  harvester: {model: piecewise, efficiency: 0.4, sensitivity_w: 10e-6, saturation_w: 500e-6}
  sim:
    # What the simulated boards have, hidden from the controller. These round numbers imitate
    # an SMS7630 rectifier: it turns on near -14 dBm and peaks at 48% near -7 dBm.
    harvester:
      model: table
      input_dbm:  [-25, -20, -14, -13.6, -13, -12, -10,  -7,   -3,    0,  5, 10]
      output_dbm: [-44, -37, -30, -29,   -23, -18, -14, -10.2, -6.8, -4.6, -1.5, 1]

tags:
  - id: 1
    # harvester: {curve_file: tag-1.yaml}
    sim: {position_m: [1.0, 0.3]}
  - id: 2
    # harvester: {curve_file: tag-2.yaml}
    sim: {position_m: [1.15, -0.15]}
  - id: 3
    # harvester: {curve_file: tag-3.yaml}
    sim: {position_m: [1.25, 0.7], harvester_scale: 0.9}
