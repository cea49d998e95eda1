"""The physical layer: waveforms, detection, radios and the air between them."""
