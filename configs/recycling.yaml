# The radio and boards of pluto-2x2, with two dipole tags half a wavelength apart, so that each can harvest
# the other's echo.
# Try it:  backbench recycling THIS_FILE --backend sim
format: backbench-config/1
rounds: 20
seed: 0

radio:
  board: pluto-2x2
  # uri: ip:HOST             # your radio's address; the hardware backend needs it
  tx_antennas: 2
  rx_antennas: 2
  frequency_hz: 915e6
  sample_rate_hz: 600000
  tx_full_scale_dbm: 26      # a full-scale tone at the antenna: +1 dBm from the radio, and 25 dB of amplifier
  rx_attenuation_db: 10      # the attenuator in front of each receiver
  antenna_gain_dbi: 4
  # calibration_file: power.yaml   # from `backbench calibrate power`

# Checked on the final samples of every frame. Set them to what your local radio rules allow.
limits:
  antenna_peak_dbm: 20
  eirp_dbm: 33               # array gain counts
  rx_input_dbm: -5           # at the radio's connector; +2.5 dBm damages it

air:
  frame_s: 0.2
  bit_rate_bps: auto         # for each tag, from its SINR and its lost packets
  payload_bytes: auto

sounding:
  pilot_backoff_db: auto
  pilot_s: 4e-3
  reading_s: 1e-3

plan:
  method: joint
  energy_budget_j: 0.02      # what the access point may radiate in one frame
  margin_db: auto            # follows recent rounds' errors; a number plans on channels that much weaker

# A tag may override any of these.
tag_defaults:
  min_rate: 0.5              # bit/s/Hz, averaged over the frame
  backscatter_power_w: 25e-6
  standby_power_w: 2e-6
  max_input_dbm: 15
  harvester:                 # or {curve_file: tag.yaml}, from `backbench calibrate`
    model: piecewise
    efficiency: 0.4
    sensitivity_w: 10e-6     # both thresholds apply to the output
    saturation_w: 500e-6

# In slot order. For hardware, give each tag a `port` or a `usb_serial`.
tags:
  - id: 1
    # port: /dev/ttyUSB0
    sim: {position_m: [0.7, 0.08]}
  - id: 2
    sim: {position_m: [0.7, -0.08]}

# Only the simulator reads this block and the tags' `sim` blocks.
sim:
  isolation_db: 30
  rician_k_db: 12
  doppler_hz: 0.02
