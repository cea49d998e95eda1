"""The physical layer: waveforms, detection, sounding and the Pluto's driver."""
