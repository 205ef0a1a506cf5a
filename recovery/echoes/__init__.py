"""Sections as sparse echoes of a wavelet: noise, spikes and events, for seismic and ultrasonic data."""
