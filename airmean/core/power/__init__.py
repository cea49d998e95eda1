"""Power control and signal scaling (PCSS): alpha and gamma for the widest spectral gap."""
