"""The journals of uploads in progress, which let them resume after a crash."""
