"""POVMs, distances, frames and channels."""
