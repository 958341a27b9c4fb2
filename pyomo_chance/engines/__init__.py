"""HiGHS, PIQP, Ipopt and SCIP behind one small interface. Each loads on first use. No Pyomo."""
