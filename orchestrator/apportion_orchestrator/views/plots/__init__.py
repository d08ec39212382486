"""The figures. Only these modules need matplotlib, which comes with the extra `ui`."""
