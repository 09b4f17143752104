"""The record of a run, and the measurements that fill it."""

from firedrake_ks.history.table import History, Snapshot

__all__ = ["History", "Snapshot"]
