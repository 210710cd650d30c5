"""The cones of the interior point method: one kind a file, behind the interface in `base`."""
