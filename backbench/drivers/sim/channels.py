"""The simulated room: geometry, path loss, fading and leakage, as a function of time alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from backbench.common.units import ComplexArray, FloatArray, from_db
from backbench.drivers.scene import Scene
from backbench.drivers.sim import dipoles

SPEED_OF_LIGHT_M_S = 299_792_458.0
_SCATTERERS = 12
_FIELD_OF_VIEW_RAD = np.radians(100)
_ARRAY_GAP_M = 0.4
_LEAKAGE_WANDER = 0.01
_ABSTRACT_LAW_DB = 10.0  # A law that beats free space by more describes no real antennas.


@dataclass(frozen=True)
class Channels:
    """Amplitude gains between antenna ports, while all tags absorb. Tag n receives (forward @ sent)[n]."""

    forward: ComplexArray  # N x M
    backward: ComplexArray  # N x R
    tag_to_tag: ComplexArray  # N x N
    leakage: ComplexArray  # R x M


class _FadingPaths:
    """A steady part plus scatterers, each of which turns at its own Doppler shift."""

    def __init__(
        self, steady: ComplexArray, scattered_share: FloatArray, doppler_hz: float, rng: np.random.Generator
    ) -> None:
        shape = (*steady.shape, _SCATTERERS)
        self._steady = steady * np.sqrt(1 - scattered_share)
        self._amplitude = np.abs(steady) * np.sqrt(scattered_share / _SCATTERERS)
        self._phase_cycles = rng.random(shape)
        self._shift_hz = doppler_hz * np.cos(2 * np.pi * rng.random(shape))

    def at(self, time_s: float | FloatArray) -> ComplexArray:
        cycles = self._phase_cycles + np.multiply.outer(time_s, self._shift_hz)
        scattered = np.exp(2j * np.pi * cycles).sum(axis=-1)
        return np.asarray(self._steady + self._amplitude * scattered)


def _measured_channels(scene: Scene) -> Channels | None:
    """A tag that is put on a cable has left the room in which they were measured."""
    measured, radio, count = scene.sim.channels, scene.radio, len(scene.tags)
    if measured is None:
        return None
    forward = measured.gains("forward", count, radio.tx_antennas)
    backward = measured.gains("backward", count, radio.rx_antennas)
    between = measured.gains("tag_to_tag", count, count) * np.sqrt(from_db(-scene.sim.tag_to_tag_loss_db))
    for index, tag in enumerate(scene.tags):
        if tag.board.cable_loss_db is not None:
            forward[index] = backward[index] = between[index] = between[:, index] = 0
            forward[index, 0] = backward[index, 0] = np.sqrt(from_db(-tag.board.cable_loss_db))
    return Channels(
        forward, backward, between, measured.gains("leakage", radio.rx_antennas, radio.tx_antennas)
    )


class Room:
    """The two arrays stand in a line on the y axis and face +x, with half a wavelength between antennas."""

    def __init__(self, scene: Scene) -> None:
        radio, sim = scene.radio, scene.sim
        self._scene = scene
        self.doppler_hz = sim.doppler_hz
        self._measured = _measured_channels(scene)
        self._wavelength_m = SPEED_OF_LIGHT_M_S / radio.frequency_hz
        self._free_space_at_1m = (self._wavelength_m / (4 * np.pi)) ** 2
        self._gain_at_1m = (
            self._free_space_at_1m if sim.loss_at_1m_db is None else from_db(-sim.loss_at_1m_db)
        )
        placing, *fading = np.random.default_rng([scene.seed, 0]).spawn(5)
        tags_m = self._place_tags(placing)
        tag_gain = np.sqrt(from_db(np.array([tag.board.antenna_gain_dbi for tag in scene.tags])))
        on_air = np.array([tag.board.cable_loss_db is None for tag in scene.tags])
        scattered_share = on_air[:, None] / (1 + from_db(sim.rician_k_db))

        def to_array(antennas: int, side: int) -> ComplexArray:
            offsets_m = side * (_ARRAY_GAP_M / 2 + np.arange(antennas) * self._wavelength_m / 2)
            paths = self._line_of_sight(tags_m, 1j * offsets_m) * np.sqrt(from_db(radio.antenna_gain_dbi))
            paths *= (tag_gain * on_air)[:, None]
            for index, tag in enumerate(scene.tags):
                if tag.board.cable_loss_db is not None:
                    paths[index, 0] = np.sqrt(from_db(-tag.board.cable_loss_db))
            return np.asarray(paths)

        between, near = self._between_tags(tags_m, tag_gain, on_air)
        self._near = near * between
        self._shading = np.linalg.inv(np.eye(len(tags_m)) + self._near) if near.any() else None
        self._structural = on_air * np.array([tag.board.structural_gamma for tag in scene.tags])
        shape = (radio.rx_antennas, radio.tx_antennas)
        leakage_db = fading[3].uniform(-4, 0, shape) - sim.isolation_db
        leakage = np.sqrt(from_db(leakage_db)) * np.exp(2j * np.pi * fading[3].random(shape))
        steady = (to_array(radio.tx_antennas, 1), to_array(radio.rx_antennas, -1), np.triu(between), leakage)
        shares = (
            scattered_share,
            scattered_share,
            scattered_share * (1 - near),
            np.array(_LEAKAGE_WANDER**2),
        )
        self._paths = [
            _FadingPaths(paths, share, sim.doppler_hz, rng)
            for paths, share, rng in zip(steady, shares, fading, strict=True)
        ]

    def at(self, time_s: float | FloatArray) -> Channels:
        """Return the channels at one time, or at many, with time as their first axis."""
        forward, backward, between, leakage = (paths.at(time_s) for paths in self._paths)
        if self._measured:
            return self._measured_at(self._measured, leakage)
        far = between = between + between.swapaxes(-1, -2)
        if self._shading is not None:
            # Close dipoles form one network, whose scattering matrix is 1 - shading.
            forward, backward = self._shading @ forward, self._shading @ backward
            far = self._shading @ (between - self._near) @ self._shading
            between = (far - self._shading) * (1 - np.eye(self._structural.size))
            # Each echo bounces once here, and in a dense crowd that could add up to more than went in.
            between /= np.maximum(np.linalg.norm(between, 2, axis=(-2, -1), keepdims=True), 1)
        if self._structural.any():
            # An antenna scatters in proportion to its load's reflection less its structural term.
            scattered, returned = (-self._structural[:, None] * paths for paths in (forward, backward))
            leakage = leakage + backward.swapaxes(-1, -2) @ scattered
            forward, backward = forward + far @ scattered, backward + far @ returned
        return Channels(forward, backward, between, leakage)

    def _measured_at(self, measured: Channels, leakage: ComplexArray) -> Channels:
        """Measured paths hold still, and have the tags' shading in them already."""
        steady = (measured.forward, measured.backward, measured.tag_to_tag, measured.leakage)
        paths = Channels(*(np.broadcast_to(one, (*leakage.shape[:-2], *one.shape)).copy() for one in steady))
        return paths if measured.leakage.any() else replace(paths, leakage=leakage)

    def _between_tags(
        self, tags_m: ComplexArray, tag_gain: FloatArray, on_air: NDArray[np.bool_]
    ) -> tuple[ComplexArray, FloatArray]:
        """Return the steady paths between tags, and how far each pair counts as close."""
        sim = self._scene.sim
        is_pair = np.outer(on_air, on_air) & ~np.eye(on_air.size, dtype=bool)
        paths = self._line_of_sight(tags_m, tags_m) * np.outer(tag_gain, tag_gain) * is_pair
        wavelengths = np.abs(tags_m[:, None] - tags_m) / self._wavelength_m
        is_real = self._gain_at_1m < self._free_space_at_1m * from_db(_ABSTRACT_LAW_DB)
        near = dipoles.nearness(wavelengths) * is_pair * is_real
        paths = dipoles.coupling(paths, wavelengths, near, tag_gain**2)
        return paths * np.sqrt(from_db(-sim.tag_to_tag_loss_db)), near

    def _place_tags(self, rng: np.random.Generator) -> ComplexArray:
        """Return x + jy. Each tag without a position gets its own sector, so that no two coincide."""
        tags = self._scene.tags
        sectors = (np.arange(len(tags)) + rng.uniform(0.25, 0.75, len(tags))) / len(tags) - 0.5
        nearest_m, furthest_m = sorted(self._scene.sim.tag_distance_m)
        distances_m = rng.uniform(nearest_m, furthest_m, len(tags))
        drawn_m = distances_m * np.exp(1j * _FIELD_OF_VIEW_RAD * sectors)
        given_m = [tag.board.position_m for tag in tags]
        return np.array([complex(*xy) if xy else other for xy, other in zip(given_m, drawn_m, strict=True)])

    def _line_of_sight(self, sources_m: ComplexArray, targets_m: ComplexArray) -> ComplexArray:
        sim = self._scene.sim
        distance_m = np.maximum(np.abs(sources_m[:, None] - targets_m), self._wavelength_m / 2)
        # A far-field law gives more than it was fed at short range.
        gain = np.minimum(self._gain_at_1m * distance_m**-sim.path_loss_exponent, 0.25)
        return np.asarray(np.sqrt(gain) * np.exp(-2j * np.pi * distance_m / self._wavelength_m))
