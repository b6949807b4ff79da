"""What each kind of backend is, and how circuits run on it."""
