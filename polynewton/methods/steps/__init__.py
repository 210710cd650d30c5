"""Line searches, envelopes and directions that several methods share."""
