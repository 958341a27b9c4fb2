"""The big-M values of the scenario rows, and the mixed-integer program."""
