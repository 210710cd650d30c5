"""The canonical form, its points, and the certificate that judges them."""
