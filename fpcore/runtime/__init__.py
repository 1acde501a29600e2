"""The machine: threads, processes, memory and scratch space. There are no statistics here."""
