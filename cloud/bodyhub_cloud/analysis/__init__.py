"""Pure signal analysis: samples and patient facts in, epochs and profiles out."""
