"""The paths and mask bits of CXI. They stand apart from its reader, which loads h5py."""

VERSION = 160
INSTRUMENT = "entry_1/instrument_1/"
DETECTOR, SOURCE, BEAM = INSTRUMENT + "detector_1/", INSTRUMENT + "source_1/", INSTRUMENT + "beam_1/"
SAMPLE = "entry_1/sample_1/geometry_1/"
FRAMES = "entry_1/data_1/data", DETECTOR + "data"
TRANSLATIONS = "entry_1/data_1/translation", SAMPLE + "translation", DETECTOR + "translation"
# The beam comes before the source, whose energy in NeXus is that of the storage ring.
ENERGIES = (
    BEAM + "incident_beam_energy",
    BEAM + "incident_energy",
    BEAM + "energy",
    SOURCE + "energy",
    INSTRUMENT + "monochromator_1/energy",
)
# The mask's bits for invalid, saturated, hot, dead, shadowed, untrusted, missing and noisy pixels.
BAD_BITS = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x80 | 0x200 | 0x400
ABOVE_BACKGROUND, INSIDE_SUPPORT = 0x1000, 0x10000
