"""What each bus can take, and the envelopes of projects."""
