"""Communication patterns, collective errors, the compile policy, random streams and timers."""
