"""The frozen numeric problem: arrays, evaluation, scaling and the recount. No Pyomo."""
