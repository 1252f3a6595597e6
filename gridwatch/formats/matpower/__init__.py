"""MATPOWER's case format: the MATLAB in its .m files, .mat files, its tables, and writing it."""
