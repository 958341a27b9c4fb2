"""HiGHS, PIQP, Ipopt, SCIP and Clarabel behind small interfaces. Each loads on first use."""
