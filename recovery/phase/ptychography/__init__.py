"""The ptychography solver, on amplitudes and pixel positions."""
