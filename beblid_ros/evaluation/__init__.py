"""Metrics, replay, benchmarks and reports."""
