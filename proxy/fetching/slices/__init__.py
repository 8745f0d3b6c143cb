"""Large objects, fetched and shared a slice at a time.

A `SliceReader` gives one client the bytes of one version. It takes each slice from the store, or
else from a `SliceBuffer`, which all readers share and a `Download` fills from an `OriginReader`.
The `Slicer` decides what is sliced, and keeps the buffers and the downloads.
"""
