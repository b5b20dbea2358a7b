"""A bench's config: its keys, and how a file and `--set` become a checked `Config`."""

from backbench.controller.config.keys import Config, TagSettings
from backbench.controller.config.loading import load_config, read_document, resolve, set_key, unreached_tags
from backbench.controller.config.overrides import Overrides, read_setting, refuse_blank_limits
from backbench.controller.config.shipped import DEFAULT_CONFIG, shipped_configs

__all__ = [
    "DEFAULT_CONFIG",
    "Config",
    "Overrides",
    "TagSettings",
    "load_config",
    "read_document",
    "read_setting",
    "refuse_blank_limits",
    "resolve",
    "set_key",
    "shipped_configs",
    "unreached_tags",
]
