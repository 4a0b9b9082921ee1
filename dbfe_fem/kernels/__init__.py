"""The few inner loops that are written in C, and how they and DOLFINx's forms are compiled."""
