"""The complementarity forms of Adam and Branda, and their stationarity test."""
