"""The generator L†, its events, the dual process and the moment equations."""
