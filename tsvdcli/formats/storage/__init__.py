"""How bytes lie in files and folders, whatever their format."""
