"""The hosting capacity of each bus, and the operating envelopes of proposed projects."""
