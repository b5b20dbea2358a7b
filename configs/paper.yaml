# The parameters of "Many a little Makes a Mickle" (Gu, Li, Xu, Li and Sun), for the simulator only.
# Its path loss is over 30 dB kinder than free space at 915 MHz, so no real bench gives these figures.
# Try it:  backbench run THIS_FILE --backend sim
#
# Where the bench departs from the paper:
# - Antennas have a peak power, and slots hold at least one packet.
# - Noise is set by the 12-bit converters, near -60 dBm in the bit rate's bandwidth, and not -110 dBm.
# - One rectifier takes the sum of direct and recycled power, and a tag has 16 RC levels.
# - The receiver turns away from the leakage. Under the paper's MRC, some rounds have too little SINR to decode.
format: backbench-config/1
rounds: 20
seed: 0

radio:
  board: virtual
  tx_antennas: 4
  rx_antennas: 4
  tx_full_scale_dbm: 26
  rx_attenuation_db: 25

limits:
  antenna_peak_dbm: 20

air:
  combining: mvdr

plan:
  energy_budget_j: 0.2       # the paper's 30 dBm, over a frame of 0.2 s
  margin_db: 1

tag_defaults:
  min_rate: 0.05
  backscatter_power_w: 1e-3
  standby_power_w: 1e-4
  max_input_dbm: 25
  harvester:
    model: piecewise
    efficiency: 0.8
    sensitivity_w: 63.1e-6
    saturation_w: 20e-3
  sim:
    antenna_gain_dbi: 0
    detector_threshold_dbm: -20   # above the oscillator's leakage, which these paths hardly weaken
    load_ohm: 1000
    adc_bits: 12
    adc_full_scale_v: 5
    rc_levels: [0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0]

# Within 5 m of the access point and 2 m of each other.
tags:
  - {id: 1, sim: {position_m: [3.0, 0.2]}}
  - {id: 2, sim: {position_m: [3.4, 1.1]}}
  - {id: 3, sim: {position_m: [3.8, -0.5]}}
  - {id: 4, sim: {position_m: [4.2, 0.9]}}
  - {id: 5, sim: {position_m: [4.6, 0.1]}}

sim:
  loss_at_1m_db: 0
  path_loss_exponent: 3
  rician_k_db: 2.8
  # With a 10 kbit/s signal, these two leave about the paper's -50 dB of self-interference.
  isolation_db: 12
  phase_noise_dbc_hz: -76
