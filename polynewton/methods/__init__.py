"""The algorithms, one a file, with the driver that runs them and the certificate that judges them."""
