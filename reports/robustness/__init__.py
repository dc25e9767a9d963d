"""One quantity under each assumption about the errors."""
