"""ISMRMRD files of raw data."""
