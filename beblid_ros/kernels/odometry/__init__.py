"""Landmarks and poses."""
