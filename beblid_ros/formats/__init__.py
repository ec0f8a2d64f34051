"""Other people's formats: image encodings, messages, bags, data sets and calibration files."""
