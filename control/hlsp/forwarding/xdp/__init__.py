"""The XDP back end: the program in dataplane/, and what keeps its tables equal to the LFIB."""
