# A constant, so that the compiler knows how far apart the rows of lanes lie, and vectorises.
cdef enum:
    LANES = 128
