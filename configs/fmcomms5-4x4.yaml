# An FMComms5 (two AD9361 chips) with an amplifier on each transmit chain, and five tags at 915 MHz.
# Try it:  backbench run THIS_FILE --backend sim
format: backbench-config/1
rounds: 20
seed: 0

radio:
  board: fmcomms5
  # uri: ip:HOST             # your carrier board's address; the hardware backend needs it
  tx_antennas: 4
  rx_antennas: 4
  frequency_hz: 915e6
  tx_full_scale_dbm: 26      # a full-scale tone at the antenna: +1 dBm from the radio, and 25 dB of amplifier
  rx_attenuation_db: 15      # the attenuator in front of each receiver
  antenna_gain_dbi: 2

# Checked on the final samples of every frame. Set them to what your local radio rules allow.
limits:
  antenna_peak_dbm: 20
  eirp_dbm: 33               # four antennas in phase give 12 dB more than one
  rx_input_dbm: -5           # at the radio's connector; +2.5 dBm damages it

air:
  bit_rate_bps: auto         # for each tag, from its SINR and its lost packets
  payload_bytes: auto

sounding:
  pilot_backoff_db: auto
  pilot_s: 4e-3
  reading_s: 1e-3

plan:
  energy_budget_j: 0.04      # what the access point may radiate in one frame
  margin_db: auto            # follows recent rounds' errors; a number plans on channels that much weaker

# A tag may override any of these.
tag_defaults:
  min_rate: 0.5              # bit/s/Hz, averaged over the frame
  backscatter_power_w: 25e-6
  standby_power_w: 2e-6
  harvester:                 # or {curve_file: tag.yaml}, from `backbench calibrate`
    model: piecewise
    efficiency: 0.4
    sensitivity_w: 10e-6     # both thresholds apply to the output
    saturation_w: 500e-6

# In slot order. For hardware, give each tag a `port` or a `usb_serial`.
tags:
  - id: 1
    # port: /dev/ttyUSB0
    sim: {position_m: [1.0, 0.45]}
  - id: 2
    sim: {position_m: [1.2, 0.1]}
  - id: 3
    sim: {position_m: [1.15, 0.85]}
  - id: 4
    sim: {position_m: [1.1, -0.3]}
  - id: 5
    sim: {position_m: [1.45, 0.5]}

# Only the simulator reads this block and the tags' `sim` blocks.
sim:
  isolation_db: 30
