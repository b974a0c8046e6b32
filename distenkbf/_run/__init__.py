"""Driving a filter through the data: history, snapshots, checkpoints and stopping."""
