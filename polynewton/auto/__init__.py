"""The default method: a table of stages, and the stages that only it uses."""
