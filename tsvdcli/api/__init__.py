"""The public functions and classes, which `tsvdcli` exports."""
