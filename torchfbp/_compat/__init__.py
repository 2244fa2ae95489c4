"""Support for loading the pickles of earlier releases."""
