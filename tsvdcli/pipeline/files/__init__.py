"""Inputs and outputs as files: streams, changes during a run, access, and safe replacement."""
