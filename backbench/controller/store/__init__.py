"""A run on disk: one folder with a versioned SQLite file. docs/reference/runs.md describes it."""

from backbench.controller.store.reader import RunReader
from backbench.controller.store.sqlite_file import is_being_written
from backbench.controller.store.writer import RunStore, StoreError, check_folder_is_free

__all__ = ["RunReader", "RunStore", "StoreError", "check_folder_is_free", "is_being_written"]
