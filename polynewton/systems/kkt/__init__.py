"""The KKT system of a quadratic with rows: one interface, and a file for each way to factor it."""
