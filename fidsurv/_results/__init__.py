"""The results object, one file for each thing that users do with it."""
