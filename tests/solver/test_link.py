"""The SINR floor, whole packets and front ends, against a model and a search that are written out here."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

from backbench.common.errors import InputError
from backbench.solver import InfeasibleError, Plan, Problem, Slot, evaluate, solve
from benchmarks.solver_draws import draw, moved, with_front_ends, with_link

JOINT_METHODS = ("joint", "no-recycling", "equal-time", "equal-power", "max-throughput")
LEVEL_KEYS = ("rc_levels", "level_reflected", "level_absorbed", "level_time_share")


def pair(seed, objective="shannon"):
    """Two close tags with unlike front ends, on one antenna."""
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.05, 0.09, (2, 1))
    problem = Problem(
        h_forward=gains,
        h_backward=gains,
        h_tag_to_tag=[[0, 0.5], [0.5, 0]],
        energy_budget_j=1,
        self_interference=1e-8,
        noise_w=1e-10,
        min_rate=0.05,
        backscatter_power_w=1e-4,
        standby_power_w=1e-5,
        harvesters={"efficiency": 0.45, "sensitivity_w": 2e-5, "saturation_w": 5e-3},
        recycling="summed",
        antenna_peak_w=0.3,
        min_sinr=10 ** rng.uniform(1.4, 2.3, 2),
        packet_duration=rng.uniform(0.08, 0.3, 2),
        packet_bits=rng.choice([128, 256], 2),
        objective=objective,
    )
    return with_front_ends(problem, seed)


def score_pair(problem, levels, durations, powers_w):
    """Return the efficiency, the delivered efficiency and whether all needs are met. Arrays broadcast."""
    rc, reflected, absorbed, share = (
        [getattr(problem, key)[n][levels[n]] for n in (0, 1)] for key in LEVEL_KEYS
    )
    gain = abs(problem.h_forward[:, 0]) ** 2

    def psi(input_w):
        return np.where(0.45 * input_w < 2e-5, 0, np.minimum(0.45 * input_w, 5e-3))

    waiting_j = durations[0] * psi(powers_w[0] * (gain[1] + 0.25 * reflected[0] * gain[0]))
    is_met, rates, bits, spent_j = sum(durations) <= 1 + 1e-9, 0, 0, 0
    for n, (duration, power_w) in enumerate(zip(durations, powers_w, strict=True)):
        sinr = rc[n] * gain[n] ** 2 * power_w / (1e-8 * power_w + 1e-10)
        used_j = 1e-4 * duration + n * 1e-5 * durations[0]
        harvested_j = duration * share[n] * psi(absorbed[n] * gain[n] * power_w) + n * waiting_j
        rate, packets = duration * np.log2(1 + sinr), np.floor(duration / problem.packet_duration[n] + 1e-12)
        is_met = (
            is_met & (harvested_j >= used_j) & (sinr >= problem.min_sinr[n]) & (rate >= 0.05) & (packets >= 1)
        )
        rates, bits = rates + rate, bits + packets * problem.packet_bits[n]
        spent_j = spent_j + used_j + duration * power_w
    return rates / spent_j, bits / spent_j, is_met


def brute_force(problem):
    """Return the best of both efficiencies over all levels, and a grid of slots and powers."""
    whole = [np.arange(packet, 1, packet) for packet in problem.packet_duration]
    first = np.concatenate([whole[0], np.linspace(0.1, 0.9, 9), 1 - whole[1]])
    grid = np.ix_(first, whole[1], np.geomspace(0.02, 0.3, 150), np.geomspace(1e-4, 0.3, 40))
    best = np.zeros(2)
    for levels in itertools.product(range(4), repeat=2):
        *values, is_met = score_pair(problem, levels, grid[:2], grid[2:])
        best = np.maximum(best, [(value * is_met).max() for value in values])
    return best


def scored(problem, plan):
    levels = [problem.rc_levels[slot.tag].index(slot.rc) for slot in plan.slots]
    return score_pair(problem, levels, *zip(*((s.duration, s.tx_power_w) for s in plan.slots), strict=True))


@pytest.mark.parametrize("seed", range(6))
def test_both_objectives_and_the_bound_stand_up_to_brute_force(seed):
    problem = pair(seed)
    best_shannon, best_delivered = brute_force(problem)
    assert best_delivered > 0

    plan = solve(pair(seed, "delivered"))
    efficiency, delivered, is_met = scored(problem, plan)
    assert is_met
    assert 0.998 * best_delivered <= delivered <= 1.05 * best_delivered
    assert plan.energy_efficiency == pytest.approx(efficiency)
    assert evaluate(problem, plan.slots).delivered_efficiency == pytest.approx(delivered)

    efficiency, _, is_met = scored(problem, solve(problem))
    assert is_met
    assert efficiency >= 0.994 * best_shannon
    certified = solve(problem, certify=True)
    assert certified.upper_bound >= best_shannon
    assert certified.gap <= 0.01


@pytest.fixture(scope="module")
def bench():
    return with_link(replace(draw("levels", 0, 3, 2), min_rate=0.05), 0)


@pytest.mark.parametrize("method", [*JOINT_METHODS, "paper"])
@pytest.mark.parametrize("objective", ["shannon", "delivered"])
def test_every_method_holds_a_floor_that_binds(bench, method, objective):
    free = replace(bench, min_sinr=0, objective=objective)
    floor = np.array([25, 1.3 * evaluate(free, solve(free).slots).sinr[1], 25])
    problem = replace(free, min_sinr=floor)
    plan = solve(problem, method)
    later = moved(problem, np.random.default_rng(0), 0.01)
    for each, slots in ((problem, plan.slots), (later, solve(later, method, plan).slots)):
        assert (evaluate(replace(each, min_sinr=0), slots).sinr >= floor).all()
        assert all(slot.duration >= each.packet_duration[slot.tag] for slot in slots)


def test_packets_may_fill_the_frame_exactly(bench):
    for packet, count in ((0.1, 10), (1 / 3, 3)):
        problem = replace(bench, packet_duration=packet, objective="delivered")
        problem = problem if count == 3 else replace(problem, min_rate=[2.9 * 0.1, 2.9 * 0.1, 0.05])
        durations = np.array([slot.duration for slot in solve(problem, "max-throughput").slots])
        assert np.floor(durations / packet).sum() == count


def test_slots_snap_to_whole_packets_only_where_that_is_nearly_free(bench):
    plain = solve(replace(bench, packet_duration=None, min_duration=0.013))
    plan = solve(replace(bench, packet_duration=0.013))
    counts = np.array([slot.duration for slot in plan.slots]) / 0.013
    assert (counts % 1 < 1e-3).sum() >= 2
    assert counts.sum() * 0.013 == pytest.approx(1, abs=1e-4)
    assert plan.energy_efficiency >= 0.994 * plain.energy_efficiency
    coarse = solve(replace(bench, packet_duration=0.29))
    unsnapped = solve(replace(bench, packet_duration=None, min_duration=0.29))
    assert coarse.energy_efficiency >= 0.994 * unsnapped.energy_efficiency


@pytest.mark.parametrize("objective", ["shannon", "delivered"])
def test_a_warm_start_follows_channels_and_packets_that_change(bench, objective):
    problem = with_front_ends(replace(bench, objective=objective), 2)
    earlier = Plan.from_dict(json.loads(json.dumps(solve(problem).to_dict())))
    key = "delivered_efficiency" if objective == "delivered" else "energy_efficiency"
    for stretch in (1, 0.85, 1.15):
        later = moved(problem, np.random.default_rng(1), 0.01)
        later = replace(later, packet_duration=stretch * problem.packet_duration)
        warm, cold = solve(later, warm_start=earlier), solve(later)
        assert warm.warm_started or stretch != 1
        assert getattr(evaluate(later, warm.slots), key) >= 0.99 * getattr(evaluate(later, cold.slots), key)


@pytest.mark.parametrize(
    ("changes", "constraint", "words"),
    [
        ({"min_sinr": [25, 1e6, 25]}, "min_sinr", "tag 1 reaches an SINR of at most .* needs 60 dB"),
        ({"packet_duration": [0.1, 1.2, 0.1]}, "packet_duration", "one packet of tag 1 takes 1.2"),
        ({"packet_duration": [0.3, 0.8, 0.3]}, "packet_duration", "1.4 of the frame, for one packet each"),
    ],
)
def test_a_link_that_cannot_work_is_named_or_left_out(bench, changes, constraint, words):
    problem = replace(bench, objective="delivered", **changes)
    with pytest.raises(InfeasibleError, match=words) as caught:
        solve(problem)
    assert (caught.value.constraint, caught.value.proved) == (constraint, True)
    assert solve(problem, serve="most", order="free").unserved == (1,)


def test_a_floor_that_starves_the_first_tag_is_named():
    problem = replace(pair(1), antenna_peak_w=0.1, min_sinr=0)
    top = evaluate(problem, [Slot(0, 1, problem.rc_levels[0][-1], [0.1**0.5])]).sinr[0]
    assert solve(problem).slots
    with pytest.raises(InfeasibleError, match="its min_sinr takes an RC of at least"):
        solve(replace(problem, min_sinr=[0.95 * top, 0]))


def test_a_budget_too_small_for_one_packet_is_named():
    with pytest.raises(InfeasibleError, match="energy_budget_j allows at most"):
        solve(replace(pair(1), energy_budget_j=1e-3, min_sinr=0))


def test_equal_slots_that_hold_no_packet_are_no_plan(bench):
    problem = replace(bench, packet_duration=[0.1, 0.4, 0.1])
    with pytest.raises(InfeasibleError, match=r"one of its packets takes 0\.4"):
        solve(problem, "equal-time")
    assert len(solve(problem, "equal-time", serve="most").slots) == 2


def test_a_policy_below_the_floor_delivers_nothing_and_is_infeasible(bench):
    slots = solve(bench).slots
    sinr = evaluate(bench, slots).sinr
    problem = replace(bench, min_sinr=sinr * [1, 2, 1])
    assert (evaluate(problem, slots).delivered_bits > 0).tolist() == [True, False, True]
    with pytest.raises(InfeasibleError, match=r"tag 1 gets an SINR .* by 3.01 dB"):
        solve(problem, lambda _: slots)


def test_shares_that_equal_their_defaults_change_nothing(bench):
    spelt = replace(bench, level_reflected=bench.rc_levels, level_time_share=[1] * 4)
    assert solve(spelt).energy_efficiency == pytest.approx(solve(bench).energy_efficiency, rel=1e-3)


def test_levels_stay_aligned_when_sorted_and_saved(bench):
    problem = replace(
        bench,
        rc_levels=[[0.25, 0, 0.1], [0.5], [0.2, 0.1, 0.2]],
        level_time_share=[[0.5, 1, 0.8], [0.4], [0.6, 0.7, 0.6]],
    )
    assert problem.rc_levels == ((0.1, 0.25), (0.5,), (0.1, 0.2))
    assert problem.level_time_share == ((0.8, 0.5), (0.4,), (0.7, 0.6))
    data = json.loads(json.dumps(problem.to_dict()))
    assert data["format"] == "backbench-problem/2"
    assert Problem.from_dict(data).level_time_share == problem.level_time_share
    assert draw("levels", 0).to_dict().keys().isdisjoint({"objective", "min_sinr", *LEVEL_KEYS[1:]})
    assert draw("levels", 0).to_dict()["format"] == "backbench-problem/1"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective": "delivered", "packet_bits": None}, "delivered needs `packet_bits`"),
        ({"objective": "deliverd"}, "did you mean delivered"),
        ({"packet_duration": 0}, "packet_duration: must be above 0"),
        ({"min_sinr": -3}, "min_sinr: must not be negative"),
        ({"level_absorbed": [1, 1]}, "level_absorbed: .* got 2 for 4"),
        ({"level_absorbed": [1, 1], "rc_levels": None}, "needs `rc_levels` too"),
        ({"level_absorbed": [1, 0.5], "rc_levels": [0.2, 0.2]}, "two levels with the RC 0.2"),
    ],
)
def test_a_bad_link_is_named(bench, changes, words):
    with pytest.raises(InputError, match=words):
        replace(bench, **changes)


def test_certifying_refuses_what_it_cannot_bound(bench):
    with pytest.raises(InputError, match="only the objective shannon"):
        solve(replace(bench, objective="delivered"), certify=True)
    with pytest.raises(InputError, match="at most 16 transmit antennas, got 128"):
        solve(draw("paper", 0, 2, 128), certify=True)


@pytest.mark.parametrize("peak_share", [None, 0.5])
def test_idle_antennas_change_nothing(peak_share, assert_within_limits):
    small = draw("paper", 1, 4, 4)
    if peak_share:
        loudest_w = max(abs(slot.tx_beam).max() ** 2 for slot in solve(small).slots)
        small = replace(small, antenna_peak_w=peak_share * loudest_w)
    large = replace(small, h_forward=np.pad(small.h_forward, ((0, 0), (60, 64))))
    plan = solve(large)
    assert_within_limits(large, plan)
    assert plan.energy_efficiency == pytest.approx(solve(small).energy_efficiency, rel=2e-3)
