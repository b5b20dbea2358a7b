# The three figures and the RC table of "Many a little Makes a Mickle" (Gu, Li, Xu, Li and Sun).
# Run it:  backbench sweep paper --quick
format: backbench-study/1
config: paper
backend: model
methods: [joint, paper, no-recycling, equal-time, equal-power, max-throughput]
seeds: 30
quick:
  seeds: 3

# The paper's parameters, in place of all that a bench adds to them.
model:
  self_interference_db: -50
  noise_dbm: -110
  budget_dbm: 30
  continuous_rc: true
  peak_limits: false
  air_overhead: false
  # The paper says only: within 5 m of the access point, and within 2 m of each other.
  cluster: {distance_m: 4, radius_m: 1}

set:
  radio: {tx_antennas: 4, rx_antennas: 4, antenna_gain_dbi: 0}
  air: {combining: mrc}
  # The paper names no start for its algorithm.
  plan: {recycling: separate, margin_db: 0, order: given, paper_start: least-power}
  tags: 5
  tag_defaults:
    min_rate: 0.05
    backscatter_power_w: 1e-3
    standby_power_w: 1e-4
    harvester: {model: piecewise, efficiency: 0.8, sensitivity_w: 63.0957e-6, saturation_w: 20e-3}
    sim: {antenna_gain_dbi: 0}
  sim: {loss_at_1m_db: 0, path_loss_exponent: 3, rician_k_db: 2.8}

figures:
  # Here the search of `joint` solves the benchmarks: what each freedom is worth at the optimum.
  budget:
    vary:
      model.budget_dbm: {from: 0, to: 40, step: 5}
    x_label: energy budget (dBm)

  antennas:
    vary:
      radio.tx_antennas + radio.rx_antennas: [2, 4, 6, 8]
    x_label: transmit and receive antennas

  tags:
    vary:
      tags: [2, 3, 4, 5, 6, 8, 10]
    x_label: tags

  rc:
    show: rc
    vary:
      harvester:
        nonlinear: {}
        linear:
          tag_defaults.harvester: {sensitivity_w: 0, saturation_w: 1e6}

  # Like for like: Algorithm 1 solves the benchmarks too, and `joint` stands beside them.
  budget-algorithm1:
    methods: [paper, joint, paper-no-recycling, paper-equal-time, paper-equal-power, paper-max-throughput]
    vary:
      model.budget_dbm: {from: 0, to: 40, step: 5}
    x_label: energy budget (dBm)

  antennas-algorithm1:
    methods: [paper, joint, paper-no-recycling, paper-equal-time, paper-equal-power, paper-max-throughput]
    vary:
      radio.tx_antennas + radio.rx_antennas: [2, 4, 6, 8]
    x_label: transmit and receive antennas

  tags-algorithm1:
    methods: [paper, joint, paper-no-recycling, paper-equal-time, paper-equal-power, paper-max-throughput]
    vary:
      tags: [2, 3, 4, 5, 6, 8, 10]
    x_label: tags

  rc-algorithm1:
    methods: [paper, joint, paper-no-recycling]
    show: rc
    vary:
      harvester:
        nonlinear: {}
        linear:
          tag_defaults.harvester: {sensitivity_w: 0, saturation_w: 1e6}

  # Not in the paper: how much its algorithm owes to its start.
  start:
    methods: [paper]
    vary:
      plan.paper_start: [full-power, best-of-5, least-power, joint]
    x_label: start of the paper's algorithm
