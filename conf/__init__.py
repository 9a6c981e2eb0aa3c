"""The config files, shipped as torchdec.conf."""
