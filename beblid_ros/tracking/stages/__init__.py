"""The stages of a frame, which `FrontEnd` runs in turn."""
