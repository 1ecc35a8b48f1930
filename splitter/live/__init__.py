"""Live video: SRT over several links, with SRTLA on the wire."""
