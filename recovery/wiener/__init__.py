"""The blind Wiener filter: a Gaussian process over tones, whose delay profile the data choose."""
