"""Channels in a network analyser's file, whose ports are the antennas and the tags."""

from __future__ import annotations

import numpy as np

from backbench.common.touchstone import read_touchstone
from backbench.controller.config.channels.found import Found, Request, numbered
from backbench.controller.config.channels.frequency import nearest_frequency


def read_network(request: Request) -> Found:
    frequencies_hz, matrices, _ = read_touchstone(request.path)
    matrix = matrices[nearest_frequency(request, frequencies_hz)]
    ports = numbered(len(matrix))
    names = request.options.tag_list
    if not names and len(ports) == 2:
        names = ["2"]
        request.notes.append("port 1 is the antenna, and port 2 the tag")
    if len(ports) == 1:
        raise request.error("it has one port, and a channel needs two")
    if not names or not set(names) < set(ports):
        advice = request.option("tags", ",".join(ports[max(1, len(ports) - request.tag_count) :]))
        raise request.error(
            f"say which of its {len(ports)} ports are tags, as with {advice}; the others are antennas"
        )
    tags = [ports.index(name) for name in names]
    antennas = [index for index in range(len(ports)) if index not in tags]
    forward, backward = matrix[np.ix_(tags, antennas)], matrix[np.ix_(antennas, tags)].T
    if not forward.any():  # An analyser that measures one way stores zeros for the other.
        forward, backward = backward, forward
    return Found(names, forward, backward if backward.any() else None, matrix[np.ix_(tags, tags)].T)
