"""The linear systems that the methods solve."""
