"""The node behind `beblid play`."""
