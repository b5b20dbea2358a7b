# How does efficiency depend on the tags' circuit power, and what do unequal slots gain?
# Copy it:  backbench sweep example --print > study.yaml
# Run it:   backbench sweep study.yaml
format: backbench-study/1
config: pluto-2x2            # a shipped config's name, or a file beside this one
backend: model               # model: one solve on true channels; sim and hardware: the real loop
methods: [joint, equal-time, equal-power]
seeds: 20                    # draws at each point; every method meets the same channels
rounds: 3                    # of each draw, on sim and hardware

# Config keys that are the same at every point.
set:
  tags: 3                    # three tags, placed at random for each seed

# Config keys to vary. Every combination is a point, and the first key runs along x.
vary:
  tag_defaults.backscatter_power_w: [10 uW, 20 uW, 40 uW, 80 uW, 160 uW]
  # plan.margin_db: {from: 0, to: 2, step: 1}
  # radio.tx_antennas + radio.rx_antennas: [1, 2]

show: efficiency             # or sum_rate, needs_met, surplus; for each tag: rc, duration
x_label: circuit power of a tag (W)
